"""The CPU kernels compiled for older instruction sets, and the PyTorch backend without data."""

import os
import platform
import subprocess
import sys

import helpers
import pytest
import torch

from hebblightning import Encoding
from hebblightning.kernels import select
from hebblightning.kernels.cpu.compiler import FEATURES
from hebblightning.kernels.order import shuffled_place
from hebblightning.kernels.specs import Filters

CHECK = """
import torch
from hebblightning.kernels import select
from hebblightning.kernels.cpu import simd
from hebblightning.kernels.check import self_check
from hebblightning.kernels.plain import Backend
from hebblightning.kernels.specs import Encoding, Filters, Patches
torch.manual_seed(0)
assert simd.LANES == 16
backend = select(torch.device("cpu"))
assert backend.name == {name!r}
self_check(backend, torch.device("cpu"), rtol=5e-3)
values, weight = torch.randn(9, 99).half(), torch.randn(3, 99)
torch.testing.assert_close(backend.linear(values, None, weight), values.float() @ weight.T)

# Whitening and Gaussian pooling. With AVX2, patches of 280 values are whitened in int16.
encoding = Encoding(power=2, both_signs=True, pool="gaussian", pool_window=5, sqrt=True)
for channels in (3, 70):
    whitening = torch.randn(10, 4 * channels) / 3
    filters = Filters(torch.randn(21, channels, 2, 2), None, whitening, 0.5)
    images = torch.rand(2, channels, 9, 9)
    found, expected = (b.encode(images, filters, encoding) for b in (backend, Backend()))
    assert (found - expected).norm() < 1e-3 * expected.norm()
pixels = torch.randint(256, (30, 12), dtype=torch.uint8)
patches = Patches.from_rows(pixels)._replace(whitening=torch.randn(10, 12), floor=0.3)
weight = torch.randn(7, 10)
found, expected = (b.sums(weight, patches, 0.2, 2) for b in (backend, Backend()))
torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)
"""


def run_for(cpu, features, code):
    """Run `code` in a process whose kernels are compiled for the given CPU."""
    target = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | target, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the targets are x86")
@pytest.mark.parametrize(
    ("cpu", "features", "name"),
    [("haswell", "+avx,+avx2,+fma,+f16c", "numba-int16"), ("x86-64", "+sse2", "numba-float32")],
)
def test_the_kernels_do_not_need_avx512(cpu, features, name):
    run_for(cpu, features, CHECK.format(name=name))


CHECK_INT8 = """
import torch
from hebblightning.kernels import select
from hebblightning.kernels.specs import Encoding, Filters
torch.manual_seed(0)
images, encoding = torch.rand(2, 70, 5, 5), Encoding(power=1, pool="avg", pool_window=2)
filters = Filters(torch.randn(21, 70, 2, 2), None, torch.randn(37, 280) / 6, 0.5)
backends = [select(torch.device("cpu"), kernels) for kernels in ("int8", "torch")]
assert backends[0].name == "numba-int8"
found, expected = (backend.encode(images, filters, encoding) for backend in backends)
assert 1e-3 < (found - expected).norm() / expected.norm() < 0.03

# The largest sums that there can be: every byte of a patch at its limit, and rows of one sign.
encoding = Encoding(power=1, pool="avg", pool_window=1)
for sign in (1, -1):
    images, whitening = torch.ones(1, 330, 2, 2), torch.full((1, 1320), sign / 36)
    filters = Filters(images / 1320**0.5, None, whitening, 2.0)
    found, expected = (backend.encode(images, filters, encoding) for backend in backends)
    assert expected.min() > 0.3
    torch.testing.assert_close(found, expected, rtol=0.05, atol=0)
"""


@pytest.mark.skipif("avx2" not in FEATURES, reason="this CPU has no AVX2 instructions")
def test_int8_products_with_avx2_alone():
    run_for("haswell", "+avx,+avx2,+fma,+f16c", CHECK_INT8)


@pytest.mark.skipif("avxvnni" not in FEATURES, reason="this CPU has no AVX-VNNI instructions")
def test_int8_products_with_avx_vnni():
    run_for("haswell", "+avx,+avx2,+fma,+f16c,+avxvnni", CHECK_INT8)


def test_the_torch_path_never_reads_a_value_on_the_host():
    """Tensors on the meta device have no values, so any attempt to read one would raise."""
    backend, patches = select(torch.device("meta")), helpers.random_patches(10, 2, 3)
    patches = type(patches)(*(part.to("meta") for part in patches[:3]))
    weight, images = torch.empty(5, 12, device="meta"), torch.empty(2, 3, 8, 8, device="meta")
    assert backend.sums(weight, patches, 0.2, 3).drive.shape == (5, 12)
    assert backend.encode(images, Filters(weight.view(5, 3, 2, 2)), Encoding()).shape == (
        2,
        5,
        4,
        4,
    )
    indices = torch.arange(9, device="meta")
    assert shuffled_place(indices, 1, indices, (9, 2, 8, 8, 3, 2)).shape == (9,)
