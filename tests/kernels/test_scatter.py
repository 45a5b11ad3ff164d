"""Products with the scatter matrix, in bytes and in floats, against float64."""

import pytest
import torch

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
    [((1, 6), 8, 1), ((700, 3), 324, 41), ((64, 67), 4360, 130), ((30,), 71, 5)],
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
