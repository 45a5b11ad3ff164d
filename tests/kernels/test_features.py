"""Features, gradients and logits of each CPU backend, compared with reference implementations."""

import math
import tracemalloc
from dataclasses import replace

import helpers
import pytest
import torch
import torch.nn.functional as F
from hypothesis import assume, example, given
from hypothesis import strategies as st
from torch.testing import assert_close

from hebblightning import Encoding
from hebblightning.functional import unit
from hebblightning.grid_pooling import to_grid
from hebblightning.kernels import select
from hebblightning.kernels.cpu import CpuBackend, features, on_pixels
from hebblightning.kernels.specs import Filters
from hebblightning.support import limits
from hebblightning.whitening import fit_whitening

CPU = torch.device("cpu")
POOLING = {
    "stride": st.integers(1, 3),
    "pool_window": st.integers(1, 7),
    "pool_stride": st.integers(1, 4),
    "pool_padding": st.booleans(),
}
SIZES = st.tuples(
    st.integers(1, 150),
    st.integers(1, 4),
    st.integers(1, 6),
    st.integers(6, 21),
    st.integers(6, 21),
)


def case(sizes, encoding):
    """Return images, of which the first is black and the second half black, and unit filters."""
    count, channels, window, height, width = sizes
    assume(min(encoding.cells(height, window), encoding.cells(width, window)) > 0)
    torch.manual_seed(count)
    images = torch.rand(3, channels, height, width)
    images[0], images[1, :, :, : width // 2] = 0, 0
    weight = unit(torch.rand(count, channels * window**2) - 0.2)
    return images, weight.view(count, channels, window, window)


@pytest.mark.parametrize("kernels", ["torch", "float32", "int16"])
@given(
    sizes=SIZES,
    whiten=st.booleans(),
    encoding=st.builds(
        Encoding,
        normalize=st.sampled_from([True, True, False]),
        power=st.sampled_from([1, 2, 2.5, 3, 7, 40]),
        threshold=st.sampled_from([0.0, 0.1]),
        both_signs=st.booleans(),
        pool=st.sampled_from(["max", "avg", "gaussian", "centred"]),
        sqrt=st.booleans(),
        **POOLING,
    ),
)
def test_features_match_the_reference(kernels, sizes, whiten, encoding):
    assume(encoding.normalize or encoding.power < 7)
    images, weight = case(sizes, encoding)
    filters, size = (
        Filters(weight, None if encoding.normalize else torch.randn(len(weight))),
        weight[0].numel(),
    )
    if whiten and size > 1:
        filters = filters._replace(
            whitening=fit_whitening(torch.rand(999, size), 0.1, size - 1), floor=0.3
        )
    found, expected = (
        select(CPU, kernels).encode(images, filters, encoding),
        helpers.literal_encode(images, filters, encoding),
    )
    exponent, tolerance = 1 + encoding.sqrt, 4e-3 if kernels == "int16" else 1e-4
    assert_close(found**exponent, expected**exponent, rtol=tolerance, atol=tolerance / 4)
    assert not (encoding.normalize and found[0].any())


@pytest.mark.parametrize("limit", [None, 2**24], ids=["small parts", "low memory limit"])
def test_temporary_memory_does_not_grow_with_the_batch(limit, monkeypatch):
    """All at once, the places of the patches alone would take 8 MB."""
    images, filters = torch.rand(101, 1, 100, 100), Filters(torch.randn(2, 1, 2, 2))
    backend, encoding = select(CPU, "float32"), Encoding(power=2, pool_window=50, pool_stride=50)
    expected = backend.encode(images, filters, encoding)
    monkeypatch.setattr(features, "PART_BYTES", 2**20)
    if limit:
        monkeypatch.setattr(limits, "total_memory", lambda: limit)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 16)
    else:
        monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    tracemalloc.start()  # it sees NumPy's arrays
    try:
        found = backend.encode(images, filters, encoding)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4e6
    assert torch.equal(found, expected)


def without_ties(images, filters, encoding, margin):
    """Mark the pooled outputs whose gradient cannot be changed by rounding errors below `margin`.

    Rounding matters where another patch nearly reaches the maximum, or where that is nearly 0.
    Exactly equal responses come from black patches, which all give the same gradient.
    """
    responses = F.conv2d(images, filters.weight, filters.bias, encoding.stride).detach()
    padded = F.pad(responses, [encoding.padding] * 4, value=-torch.inf)
    pooling = encoding.pool_window, encoding.pool_stride
    windows = padded.unfold(2, *pooling).unfold(3, *pooling).flatten(-2)
    maxima = windows.amax(-1)
    gaps = maxima[..., None] - windows
    return ((gaps == 0) | (gaps > margin)).all(-1) & (maxima.abs() > margin)


@pytest.mark.parametrize("kernels", ["torch", "float32", "int16"])
@given(
    sizes=SIZES, encoding=st.builds(Encoding, normalize=st.just(False), power=st.just(1), **POOLING)
)
@example(sizes=(2, 4, 1, 20, 20), encoding=Encoding(normalize=False, power=1, stride=2))
def test_conv_gradients_match_autograd(kernels, sizes, encoding):
    images, weight = case(sizes, encoding)
    filters = Filters(
        (weight - 0.1).requires_grad_(), (torch.randn(len(weight)) / 4).requires_grad_()
    )
    found, expected = (
        select(CPU, kernels).encode(images, filters, encoding),
        helpers.literal_encode(images, filters, encoding),
    )
    assert_close(found, expected, rtol=1e-3, atol=1e-3)
    clear = without_ties(images, filters, encoding, 2e-3 if kernels == "int16" else 1e-4)
    assert clear.float().mean() > 0.5
    grad = torch.randn_like(expected) * clear
    gradients = [torch.autograd.grad(maps, filters[:2], grad) for maps in (found, expected)]
    assert_close(*gradients, rtol=1e-3, atol=1e-3)


@given(
    classes=st.integers(1, 45),
    width=st.sampled_from([1, 63, 64, 130, 4096, 9001]),
    count=st.integers(0, 19),
    cached=st.booleans(),
)
def test_linear_and_its_gradients_match_a_matrix_product(classes, width, count, cached):
    torch.manual_seed(count)
    weight, grad = torch.randn(classes, width, requires_grad=True), torch.randn(count, classes)
    values = (
        torch.randn(30, width).half() if cached else torch.randn(count, width, requires_grad=True)
    )
    rows, inputs = (torch.randint(30, (count,)), [weight]) if cached else (None, [weight, values])
    found = select(CPU).linear(values, rows, weight)
    expected = (values[rows].float() if cached else values) @ weight.T
    assert_close(found, expected, rtol=1e-4, atol=1e-3)
    assert_close(
        *(torch.autograd.grad(x, inputs, grad) for x in (found, expected)), rtol=1e-4, atol=1e-4
    )
    chosen = values[rows] if cached else values
    gradient = select(CPU).linear_gradient(chosen, grad)
    assert_close(gradient, grad.T @ chosen.detach().float(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kernels", ["torch", "float32"])
@given(side=st.integers(7, 20), encoding=st.builds(Encoding, pool=st.just("centred"), **POOLING))
def test_centred_pooling_commutes_with_mirroring_and_keeps_a_constant(kernels, side, encoding):
    encoding = replace(encoding, stride=1, power=1, normalize=False)
    identity, backend = Filters(torch.ones(1, 1, 1, 1), torch.zeros(1)), select(CPU, kernels)
    images = torch.rand(2, 1, side, side + 1)
    images[0] = 0.5
    maps = backend.encode(images, identity, encoding)
    assert_close(backend.encode(images.flip(2, 3), identity, encoding), maps.flip(2, 3))
    assert_close(maps[0], torch.full_like(maps[0], 0.5))


@given(
    count=st.integers(1, 128),
    channels=st.integers(1, 5),
    window=st.integers(2, 7),
    stride=st.integers(1, 4),
    kept=st.floats(0.1, 1),
    both_signs=st.booleans(),
)
def test_a_narrow_whitened_layer_on_smooth_pixels(
    count, channels, window, stride, kept, both_signs
):
    """Smooth images need a whitening that amplifies rounding errors, unlike noise."""
    torch.manual_seed(count)
    images = 0.5 + torch.randn(40, channels, 17, 22).cumsum(2).cumsum(3) / 200
    patches = F.unfold(images, window).transpose(1, 2).flatten(0, 1)
    whitening = fit_whitening(patches, 0.1, math.ceil(kept * (patches.shape[1] - 1)))
    weight = unit(torch.randn(count, len(whitening)) @ unit(whitening))
    filters = Filters(weight.view(count, channels, window, window), None, whitening, 0.3)
    encoding = Encoding(
        stride=stride, power=2, both_signs=both_signs, pool="centred", pool_window=3
    )
    images[0], images[1] = 0, 0.7
    assert on_pixels.supports(filters, encoding)
    expected = helpers.literal_encode(images[:4], filters, encoding)
    for arithmetic, tolerance in [("int16", 2e-4), ("int8", 0.02)]:
        found = CpuBackend(arithmetic).encode(images[:4], filters, encoding)
        assert_close(found, expected, rtol=0, atol=tolerance)
        assert_close(found[:2], expected[:2], rtol=0, atol=2e-4)


@given(
    channels=st.integers(1, 200),
    side=st.integers(1, 9),
    grid=st.integers(1, 4),
    roots=st.booleans(),
)
def test_pooling_to_a_grid_matches_pytorch(channels, side, grid, roots):
    maps = torch.rand(3, channels, side, side + 2)
    maps[0] = 0
    assert_close(to_grid(maps, grid, roots, select(CPU, "float32")), to_grid(maps, grid, roots))


def test_the_conv_baseline_takes_an_empty_batch():
    filters = Filters(torch.rand(4, 3, 3, 3, requires_grad=True), torch.zeros(4))
    encoding = Encoding(normalize=False, power=1)
    maps = select(CPU).encode(torch.rand(0, 3, 16, 16), filters, encoding)
    assert maps.shape == (0, 4, 7, 7)
