"""Rounding cached features to bytes, and products with them, against plain PyTorch."""

import pytest
import torch
from torch.testing import assert_close

from hebblightning.kernels import scatter
from hebblightning.kernels.cpu import CpuBackend, byte_scatter
from hebblightning.kernels.plain import Backend


def problem(sizes, width, count):
    generator = torch.Generator().manual_seed(0)
    features = [torch.randint(256, (n, width), generator=generator).byte() for n in sizes]
    masks = [torch.rand(n, 1, generator=generator) > 0.2 for n in sizes]
    rows = torch.randn(count, width, generator=generator) * torch.logspace(-3, 3, count)[:, None]
    mean = torch.cat(features).float().mean(0)
    centred = (torch.cat(features).double() - mean) * torch.cat(masks)
    return list(zip(features, masks, strict=True)), mean, rows, rows.double() @ centred.T @ centred


@pytest.mark.parametrize("backend", [Backend(), CpuBackend("int8")], ids=["torch", "int8"])
@pytest.mark.parametrize(
    ("sizes", "width", "count"),
    [
        ((1, 6), 8, 1),
        ((1100, 3), 324, 41),
        ((64, 67), 4360, 130),
        ((30,), 71, 5),
        ((301, 33), 4620, 10),
        ((45,), 2048, byte_scatter.FEW_ROWS),
        ((45,), 512, byte_scatter.FEW_ROWS + 1),
    ],
)
def test_each_row_of_the_product_is_within_two_percent(backend, sizes, width, count):
    chunks, mean, rows, expected = problem(sizes, width, count)
    found = backend.scatter_product(iter(chunks), mean, rows)
    assert ((found - expected).norm(dim=1) < 0.02 * expected.norm(dim=1)).all()


def test_a_row_of_zeros_gives_zeros():
    chunks, mean, rows, _ = problem((20,), 128, 3)
    rows[1] = 0
    assert not CpuBackend("int8").scatter_product(chunks, mean, rows)[1].any()


def test_only_int8_kernels_round_the_rows():
    features = torch.zeros(4, 8, dtype=torch.uint8)
    assert not byte_scatter.supports(features, "int16")
    assert not byte_scatter.supports(features.half(), "int8")


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float16])
def test_products_in_blocks_equal_whole_ones(dtype, monkeypatch):
    monkeypatch.setattr(scatter, "BLOCK_ROWS", 7)
    monkeypatch.setattr(scatter, "BLOCK_COLUMNS", 16)
    features, errors = torch.randint(9, (20, 50)).to(dtype), torch.randn(20, 3)
    weight = torch.randn(3, 50, requires_grad=True)
    assert scatter.needs_blocks(features, weight)
    outputs, expected = Backend().linear(features, None, weight), errors.T @ features.float()
    assert_close(outputs, features.float() @ weight.T, rtol=1e-4, atol=1e-4)
    for gradient in (
        torch.autograd.grad(outputs, weight, errors)[0],
        Backend().linear_gradient(features, errors),
    ):
        assert_close(gradient, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("width", [5, 64, 320])
def test_rounding_to_bytes_matches_pytorch(width):
    steps = 2.0 ** torch.randint(-9, 9, (width,))
    values = (300 * torch.rand(9, width) - 10) * steps
    assert_close(CpuBackend("int8").to_bytes(values, steps), Backend().to_bytes(values, steps))
