"""Whitened layers on the many channels of a lower layer, where the products are in int8.

A CPU without AVX2 never chooses int8, but can run the same kernels with portable instructions.
"""

from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import helpers
import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given
from hypothesis import strategies as st
from torch.testing import assert_close

from hebblightning import Encoding
from hebblightning.functional import unit
from hebblightning.kernels.cpu import (
    CpuBackend,
    amx,
    features,
    krotov_hopfield,
    on_maps,
    tensor_cache,
)
from hebblightning.kernels.cpu.arithmetic import WORD_DTYPE
from hebblightning.kernels.cpu.matmul import whitening_arithmetic
from hebblightning.kernels.plain import gather
from hebblightning.kernels.specs import Filters, Patches, patch_offsets
from hebblightning.whitening import fit_whitening

ENCODING = Encoding(power=2, both_signs=True, pool="gaussian", pool_window=5, sqrt=True)


def maps(count, channels, side):
    """Return maps like a lower layer's: non-negative, often 0, and mixtures of a few factors."""
    mixture = torch.randn(channels, 20, 1, 1, generator=torch.Generator().manual_seed(0))
    factors = torch.randn(count, 20, side, side)
    return (F.conv2d(factors, mixture) + torch.randn(count, channels, side, side)).relu()


def layer(count, channels, components, window=2):
    whitening = fit_whitening(maps(400, channels, window).flatten(1), 1.0, components)
    weight = unit(torch.randn(count, components) @ unit(whitening))
    return Filters(weight.view(count, channels, window, window), None, whitening, 0.5)


def distance(found, expected):
    return (found - expected).norm() / expected.norm()


@pytest.mark.parametrize(("kernels", "limit"), [("int8", 0.03), ("int16", 1e-3), ("float32", 1e-5)])
@given(
    count=st.integers(8, 140),
    channels=st.integers(16, 130),
    components=st.integers(20, 90),
    side=st.integers(3, 11),
    window=st.integers(1, 3),
    encoding=st.builds(
        partial(replace, ENCODING),
        stride=st.integers(1, 2),
        power=st.sampled_from([2, 3]),
        both_signs=st.booleans(),
    ),
)
@example(count=9, channels=450, components=70, side=4, window=2, encoding=ENCODING)
def test_features_are_close_to_the_reference(
    kernels, limit, count, channels, components, side, window, encoding
):
    torch.manual_seed(count)
    images = maps(3, channels, side)
    filters = layer(count, channels, min(components, channels * window**2 - 1), window)
    images[0] = 0
    images[1, :, :, side // 2 :] /= 1000
    found = CpuBackend(kernels).encode(images, filters, encoding)
    assert distance(found, helpers.literal_encode(images, filters, encoding)) < limit
    assert not found[0].any()


def test_features_do_not_depend_on_the_batch_or_the_brightness():
    images, filters, backend = maps(5, 70, 6), layer(30, 70, 40), CpuBackend("int8")
    together = backend.encode(images, filters, ENCODING)
    assert_close(backend.encode(images[3:4] / 64, filters, ENCODING), together[3:4])


@pytest.mark.parametrize("channels", [256, 259])
def test_whitening_with_amx_gives_the_same_features(channels, monkeypatch):
    """On a CPU without AMX, PyTorch computes the same int8 product with other instructions."""
    images, filters, found = maps(3, channels, 6), layer(30, channels, 70), []
    images[0] = 0
    whiten = Mock(wraps=amx.whiten)
    monkeypatch.setattr(amx, "whiten", whiten)
    monkeypatch.setattr(on_maps, "MIN_CHANNELS", 1000)  # that form rounds each location separately
    for available in (False, True):
        monkeypatch.setattr(amx, "AVAILABLE", available)
        found.append(CpuBackend("int8").encode(images, filters, ENCODING))
        assert whiten.called == available
    assert distance(*found) < 1e-3


def test_sums_are_close_to_the_reference():
    pixels = maps(9, 70, 5).permute(0, 2, 3, 1).half().flatten()
    places = CpuBackend("int8").locate(0, 288, 1, torch.arange(9), (9, 2, 5, 5, 70, 2))
    patches = Patches(pixels, places, patch_offsets(5, 70, 2))
    patches = patches._replace(whitening=fit_whitening(gather(patches), 1.0, 40), floor=0.5)
    weight = torch.randn(12, 40)
    patches, (drive, load, wins) = helpers.literal_sums(weight, patches, 0.3, 2, 0.01)
    found = CpuBackend("int8").sums(weight, patches, 0.3, 2)
    assert wins.sum() > 150
    assert distance(found.drive, drive) < 0.03
    assert_close((found.load, found.wins), (load, wins))


def test_a_recipe_learns_and_classifies_in_int8(cifar, command, monkeypatch, tmp_path):
    """The upper layers of this recipe read 64 channels through 2×2 windows: 256 values a patch."""
    learn, encode = Mock(wraps=krotov_hopfield._run), Mock(wraps=features._encode_part)
    monkeypatch.setattr(krotov_hopfield, "_run", learn)
    monkeypatch.setattr(features, "_encode_part", encode)
    monkeypatch.setattr("hebblightning.kernels.cpu.NARROWEST", "int8")
    monkeypatch.setattr("hebblightning.kernels.cpu.FASTEST", "int8")
    settings = [f"{stage}.model.patches=5000" for stage in ("filters", "stack", "layer3")]
    settings += [f"{stage}.model.num_filters=64" for stage in ("stack", "layer3")]
    settings += ["layer3.model.components=64"]
    settings += ["classifier.model.mirror_average=false"]  # mirroring changes a grating's class
    command("run", "cifar10-quick", "--data", cifar, "--out", tmp_path / "out", *settings)
    whitenings = [call.args[0].source.whitening.panels.dtype for call in learn.call_args_list]
    filters = [call.args[1].filters.panels.dtype for call in encode.call_args_list]
    assert WORD_DTYPE["int8"] in whitenings
    assert WORD_DTYPE["int8"] in filters
    assert helpers.results(tmp_path / "out")["test"]["top1_error"] < 10  # chance is 90


def test_a_whitening_that_amplifies_faint_details_stays_in_float32():
    assert whitening_arithmetic(layer(8, 70, 40).whitening, "int8") == "int8"
    smooth = 100 + torch.randn(999, 280).cumsum(1)
    assert whitening_arithmetic(fit_whitening(smooth, 0.1, 279), "int8") == "float32"


@pytest.mark.parametrize("changed", ["weight", "whitening"])
@pytest.mark.parametrize("at", [0, 200_001, -1])
def test_a_change_through_numpy_invalidates_the_packed_filters(changed, at):
    whitening = torch.randn(199, 1404) / 30
    filters = Filters(torch.randn(199, 351, 2, 2) / 30, None, whitening, 0.5)
    images, backend = maps(1, 351, 3), CpuBackend("float32")
    before = backend.encode(images, filters, ENCODING)
    getattr(filters, changed).numpy().ravel()[at] += 5
    after = backend.encode(images, filters, ENCODING)
    assert distance(after, before) > 1e-4
    assert distance(after, helpers.literal_encode(images, filters, ENCODING)) < 1e-5


def test_constant_filters_are_checked_once_and_again_after_the_block(monkeypatch):
    images, filters, backend = maps(1, 70, 3), layer(40, 70, 40), CpuBackend("float32")
    checksum = Mock(wraps=tensor_cache._fingerprint)
    monkeypatch.setattr(tensor_cache, "_fingerprint", checksum)
    with backend.constant_filters():
        for _ in range(3):
            before = backend.encode(images, filters, ENCODING)
    assert checksum.call_count == 2  # the filters and the whitening
    filters.weight.numpy()[0] *= -1
    assert distance(backend.encode(images, filters, ENCODING), before) > 1e-3


def test_long_patches_are_whitened_along_their_leading_axes():
    patches = maps(2000, 260, 2).flatten(1)
    whitening, values = fit_whitening(patches, 1.0, 60), unit(patches)
    values = values - values.mean(1, keepdim=True)
    axes, variances = unit(whitening), torch.linalg.eigvalsh(values.T @ values).flip(0)
    assert_close(axes @ axes.T, torch.eye(60), atol=1e-4, rtol=0)
    assert_close(axes.sum(1), torch.zeros(60), atol=1e-4, rtol=0)
    assert_close((values @ axes.T).square().sum(0), variances[:60], rtol=0.02, atol=0)
    gains = whitening.norm(dim=1) * (variances[:60] + variances.mean()).sqrt()
    assert gains.max() / gains.min() < 1.02
    assert (values @ whitening.T).norm(dim=1).median() == pytest.approx(1, abs=0.01)
