"""The fused learning rules of the CPU backend, compared with plain PyTorch."""

import helpers
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from hebblightning.functional import hebbian_update, rank_activity, scale_update
from hebblightning.kernels import select
from hebblightning.kernels.plain import Backend, read
from hebblightning.rules import SoftHebb
from hebblightning.whitening import fit_whitening

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def restore_thread_count():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("kernels", ["torch", "float32", "int16"])
@given(
    filters=st.integers(2, 300),
    window=st.integers(1, 9),
    channels=st.integers(1, 4),
    count=st.integers(1, 300),
    rank=st.integers(2, 5),
    threads=st.integers(1, 3),
    mode=st.sampled_from(["unit", "raw", "white"]),
    ties=st.booleans(),
)
def test_sums_match_the_reference(
    kernels, filters, window, channels, count, rank, threads, mode, ties
):
    torch.manual_seed(count)
    torch.set_num_threads(threads)
    patches, size = helpers.random_patches(count, window, channels), channels * window**2
    if mode == "white" and size > 2:
        whitening = fit_whitening(torch.rand(999, size), 0.1, size := size - 2)
        patches = patches._replace(whitening=whitening, floor=0.3)
    weight, rank = torch.randn(filters, size), min(rank, filters)
    if ties and kernels != "torch":  # a BLAS may round equal rows differently
        weight[filters // 2 :] = weight[: filters - filters // 2].clone()
    patches = patches._replace(normalize=mode != "raw")
    patches, expected = helpers.literal_sums(
        weight, patches, 0.3, rank, 2e-4 if kernels == "int16" else 1e-5
    )
    assert_close(
        list(select(CPU, kernels).sums(weight, patches, 0.3, rank)), expected, rtol=1e-4, atol=1e-4
    )


@pytest.mark.parametrize("kernels", ["torch", "float32", "int16"])
def test_among_equal_filters_the_first_wins(kernels):
    patches = helpers.random_patches(50, 1, 1, black=False)
    sums = select(CPU, kernels).sums(torch.ones(9, 1), patches, 0.5, 3)
    assert (sums.load / sums.wins[0]).tolist() == [1, 0, 0.5, 0, 0, 0, 0, 0, 0]


def test_patches_of_a_lower_layer_are_read_as_float16():
    patches = helpers.random_patches(99, 2, 21)
    patches = patches._replace(pixels=(patches.pixels / 300 - 0.1).half())
    weight = torch.randn(10, 84)
    patches, expected = helpers.literal_sums(weight, patches, 0.2, 2, 2e-4)
    assert_close(list(select(CPU).sums(weight, patches, 0.2, 2)), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kernels", ["torch", "float32", "int16"])
@pytest.mark.parametrize(
    ("scaling", "learning_rate"), [("sum", 1e-3), ("max_abs", 0.1), ("per_filter", 0.1)]
)
def test_fused_steps_match_plain_steps_on_any_number_of_threads(kernels, scaling, learning_rate):
    patches, start = helpers.random_patches(330, 3, 3, black=False), torch.randn(13, 27)
    learning_rates, expected = (
        [learning_rate, learning_rate / 2, learning_rate / 3, learning_rate / 4, learning_rate / 5],
        start.clone(),
    )
    for values, step in zip(read(patches).split(70), learning_rates, strict=True):
        load = rank_activity(values @ expected.T).abs().sum(0)
        expected += step * scale_update(hebbian_update(expected, values), load, scaling)
    found = []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        found.append(start.clone())
        assert (
            select(CPU, kernels)
            .learn(found[-1], patches, 70, learning_rates, scaling, 0.2, 2)
            .sum()
            == 330
        )
        assert kernels == "torch" or torch.equal(found[-1], found[0])
    assert_close(found[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("scaling", ["max_abs", "per_filter"])
def test_in_a_wide_layer_only_the_selected_filters_move(scaling):
    """Most filters are idle in each minibatch, and their indices take 14 bits of a ranking key."""
    torch.manual_seed(0)
    patches, start = helpers.random_patches(60, 3, 3, black=False), torch.randn(9000, 27)
    found, expected = start.clone(), start.clone()
    for kernels, weight in (("int16", found), ("torch", expected)):
        select(CPU, kernels).learn(weight, patches, 20, [0.3, 0.2, 0.1], scaling, 0.2, 2)
    assert 2 < (found != start).any(1).sum() <= 120
    assert_close(found, expected, rtol=1e-4, atol=1e-4)


@given(
    filters=st.integers(1, 70),
    window=st.integers(1, 6),
    size=st.integers(20, 150),
    scaling=st.sampled_from(["sum", "max_abs", "per_filter"]),
    rate_power=st.sampled_from([0, 0.5]),
    whiten=st.booleans(),
)
def test_fused_softhebb_matches_plain_steps_on_any_number_of_threads(
    filters, window, size, scaling, rate_power, whiten
):
    torch.manual_seed(size)
    patches, values = helpers.random_patches(3 * size - 7, window, 3), 3 * window**2
    if whiten:
        whitening = fit_whitening(torch.rand(999, values), 0.1, values := values - 1)
        patches = patches._replace(whitening=whitening, floor=0.3)
    rule, start, learning_rates = (
        SoftHebb(5.0, rate_power),
        torch.randn(filters, values),
        [3e-3, 2e-3, 1e-3],
    )
    expected, wins = start.clone(), torch.zeros(filters)
    for places, learning_rate in zip(patches.places.split(size), learning_rates, strict=True):
        sums = rule.sums(expected, patches._replace(places=places), Backend())
        update = scale_update(rule.update(expected, sums.drive), sums.load, scaling)
        expected, wins = expected + learning_rate * rule.pace(expected) * update, wins + sums.wins
    found = [start.clone(), start.clone()]
    for threads, weight in zip((1, 3), found, strict=True):
        torch.set_num_threads(threads)
        won = rule.fused_steps(
            weight, patches, size, learning_rates, scaling, select(CPU, "float32")
        )
        assert torch.equal(won, wins)
    assert torch.equal(*found)
    assert_close(found[0] - start, expected - start, rtol=1e-3, atol=2e-6)


def test_a_subclass_of_softhebb_is_not_fused():
    class Halved(SoftHebb):
        def activity(self, weight, patches):
            return super().activity(weight, patches) / 2

    patches = helpers.random_patches(9, 1, 3)
    assert Halved().fused_steps(torch.randn(4, 3), patches, 9, [0.1], "sum", select(CPU)) is None


def test_the_compiled_shuffle_matches_the_plain_one():
    arguments = 77, 20_000, 12345, torch.randperm(90)[:40], (40, 2, 21, 19, 3, 4)
    assert torch.equal(select(CPU).locate(*arguments), Backend().locate(*arguments))
