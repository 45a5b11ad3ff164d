"""The CPU's float32 peak: multiply-adds on registers alone, on every thread."""

from typing import Any

import numpy as np
from numba import float32, njit, prange

from hebblightning.kernels.cpu import buffers
from hebblightning.kernels.cpu.simd import LANES, fma, load, splat, store

ROUNDS = 20_000_000


@njit(parallel=True)
def _spin(values: Any) -> None:
    for thread in prange(len(values)):
        start, half = np.int64(thread) * 4 * LANES, splat(float32(0.5))
        a, b = load(values, start), load(values, start + LANES)
        c, d = load(values, start + 2 * LANES), load(values, start + 3 * LANES)
        for _ in range(ROUNDS):
            a, b, c, d = (
                fma(a, half, half),
                fma(b, half, half),
                fma(c, half, half),
                fma(d, half, half),
            )
        store(values, start, a + b + c + d)


def spin() -> float:
    """Do the work, and return how many floating-point operations it was."""
    values = np.ones((buffers.threads(), 4 * LANES), np.float32)
    _spin(values)
    return 2.0 * ROUNDS * values.size
