"""Work that runs at the CPU's peak speed: multiply-adds that never leave the L1 cache."""

import numpy as np
from numba import njit

from hebblightning.kernels.cpu import threads
from hebblightning.kernels.cpu.arithmetic import (
    VALUES_PER_WORD,
    WORD_DTYPE,
    Arithmetic,
    add_products,
    zero_accumulator,
)
from hebblightning.kernels.cpu.buffers import Array
from hebblightning.kernels.cpu.simd import LANES, load, load_one, splat, store

ROUNDS = 20_000_000


@njit(nogil=True)
def _repeat_multiply_adds(words: Array) -> None:
    """Add to four sums, as the kernels do.

    The factors differ between the sums and between the rounds, so the compiler keeps every product.
    """
    a = b = c = d = zero_accumulator(words)
    w, x = splat(load_one(words, 0)), splat(load_one(words, 1))
    y, z = splat(load_one(words, 2)), splat(load_one(words, 3))
    for n in range(ROUNDS):
        column = load(words, (n & 3) * LANES)
        a, b = add_products(a, w, column), add_products(b, x, column)
        c, d = add_products(c, y, column), add_products(d, z, column)
    for index, sums in enumerate((a, b, c, d)):
        store(words, index * LANES, sums)


def multiply_adds(arithmetic: Arithmetic = "float32") -> float:
    """Run multiply-adds on every thread, and return the number of operations, two for each."""
    words: Array = np.ones((threads.count(), 4 * LANES), WORD_DTYPE[arithmetic])
    threads.run(lambda thread: _repeat_multiply_adds(words[thread]))
    return 2.0 * ROUNDS * words.size * VALUES_PER_WORD[arithmetic]
