"""Fast implementations of the method behind one interface, `Backend`. None imports Lightning."""

import importlib.util
from typing import Literal

import torch

from hebblightning.kernels.plain import Backend

Kernels = Literal["auto", "float32", "int16", "int8", "torch"]


def unrounded(kernels: Kernels) -> Kernels:
    """Return the same choice of kernels, without rounding to integers."""
    return "torch" if kernels == "torch" else "float32"


def select(device: torch.device, kernels: Kernels = "auto") -> Backend:
    """Return the backend for a device.

    Args:
        device: The CPU has Numba kernels and CUDA has Triton kernels. Other devices use PyTorch.
        kernels: `torch` forces plain PyTorch. `float32` and `int16` set the narrowest arithmetic of
            the CPU's matrix products. `int8` uses the narrowest that the CPU and the layer allow.
            So does `auto`, except that it stops at int16 on a CPU whose int8 is coarse: one with
            AVX2 but no VNNI.
    """
    if kernels == "torch" or torch.compiler.is_compiling():  # a compiler cannot trace the kernels
        return Backend()
    if device.type == "cpu":
        from hebblightning.kernels.cpu import FASTEST, NARROWEST, CpuBackend

        if kernels == "float32" or kernels == "int16":
            return CpuBackend(kernels)
        return CpuBackend(FASTEST if kernels == "int8" else NARROWEST)
    if device.type == "cuda" and importlib.util.find_spec("triton"):
        from hebblightning.kernels.triton import checked_backend

        return checked_backend(device)
    return Backend()
