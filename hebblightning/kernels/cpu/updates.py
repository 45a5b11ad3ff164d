"""What the fused learning rules share: the state of the filters, and the weight update.

Learning runs in stages (see `scheduling`). Stage 0 packs the filters, and each minibatch then takes
two stages. In the odd stage, the threads divide the patches and compute the filters' activities. In
the even stage, they divide the filters and sum each filter's patches in order, so the result does
not depend on the number of threads.
"""

from typing import NamedTuple, get_args

import numpy as np
import torch
from numba import float32
from torch import Tensor

from hebblightning.functional import Scaling
from hebblightning.kernels.cpu import matmul, scheduling, simd
from hebblightning.kernels.cpu.arithmetic import (
    INT16_MAX,
    VALUES_PER_WORD,
    WORD_DTYPE,
    Arithmetic,
    values_per_word,
)
from hebblightning.kernels.cpu.buffers import Array, aligned, as_array, round_up
from hebblightning.kernels.cpu.compiler import inlined, subroutine
from hebblightning.kernels.cpu.simd import NARROW, store

MAX_ABS, PER_FILTER = map(get_args(Scaling).index, ("max_abs", "per_filter"))


class StepSchedule(NamedTuple):
    """The minibatches to learn from.

    Attributes:
        patches: The number of patches in all minibatches together.
        size: The number of patches in a minibatch.
        learning_rates: One for each minibatch. If empty, one minibatch is summed and no step is
            taken.
        scaling: The index of the update's scaling in `functional.Scaling`.
        rate_power: Each filter's learning rate is multiplied by |length - 1| to this power.
    """

    patches: int
    size: int
    learning_rates: Array
    scaling: int
    rate_power: float

    @property
    def stages(self) -> int:
        return 1 + 2 * max(len(self.learning_rates), 1)


class FilterState(NamedTuple):
    """The filters during learning. All threads share it.

    Attributes:
        weight: The filters in float32, padded with zeros to whole tiles.
        packed: The filters in the arithmetic of the product.
        squares: Each filter's squared length.
        bound: (1,): the filter length that is mapped to the int16 limit, the same for all filters.
        drive, load: As in `specs.Sums`, for the current minibatch.
        wins: How many patches each filter has won in all minibatches so far.
        size: K, the number of filters.
        depth: The number of words in a packed filter.
    """

    weight: Array
    packed: Array
    squares: Array
    bound: Array
    drive: Array
    load: Array
    wins: Array
    size: int
    depth: int


def make_schedule(
    patches: int, size: int, learning_rates: list[float], scaling: Scaling, rate_power: float = 0.0
) -> StepSchedule:
    code = get_args(Scaling).index(scaling)
    return StepSchedule(
        patches, size, np.array(learning_rates, np.float64), code, float(rate_power)
    )


def make_state(weight: Tensor, width: int, arithmetic: Arithmetic) -> FilterState:
    """Copy (K, D) weights into a new state whose rows are padded to `width` values."""
    count, values = weight.shape
    padded = aligned(round_up(count, 4), width)
    padded[:count, :values] = as_array(weight)
    return FilterState(
        padded,
        matmul.allocate_packed(padded, values, np.dtype(WORD_DTYPE[arithmetic]), len(padded)),
        aligned(round_up(count, NARROW)),
        np.ones(1, np.float32),
        aligned(*padded.shape),
        aligned(count),
        aligned(count, dtype=np.int64),
        count,
        -(-values // VALUES_PER_WORD[arithmetic]),
    )


def write_back(state: FilterState, weight: Tensor) -> Tensor:
    """Copy the learned filters to `weight`, and return how many patches each one won."""
    weight.copy_(torch.from_numpy(state.weight[: len(weight), : weight.shape[1]]))
    return torch.from_numpy(state.wins).float()


@inlined
def minibatch_range(schedule: StepSchedule, stage: int) -> tuple[int, int]:
    """Return the index of the first patch of a stage's minibatch, and its number of patches."""
    start = (stage - 1) // 2 * schedule.size
    return start, min(schedule.size, schedule.patches - start)


@inlined
def _add_row(target: Array, factor: float, rows: Array, row: int) -> None:
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], NARROW):
        value, before = simd.load_narrow(rows, n), simd.load_narrow(target, n)
        store(target, n, simd.fma(simd.splat_narrow(float32(factor)), value, before))


@subroutine
def _largest(values: Array) -> float:
    result = simd.splat_narrow(float32(1e-30))
    for n in range(0, values.size, NARROW):
        result = simd.maximum(simd.magnitude(simd.load_narrow(values, n)), result)
    return simd.largest(result)


@subroutine
def _pack(state: FilterState, first: int, last: int) -> None:
    """Bring `packed` and `squares` up to date for filters `first` to `last`."""
    for k in range(first, last if values_per_word(state.packed) > 1 else first):
        state.squares[k] = matmul.dot(state.weight, state.weight, k)
        matmul.quantize(state.weight, k, INT16_MAX / state.bound[0], state.packed, k)


@subroutine
def _apply(
    state: FilterState, schedule: StepSchedule, first: int, last: int, learning_rate: float
) -> None:
    """Add the update in `drive` to filters `first` to `last`, and pack them again."""
    for k in range(first, last):
        if not state.load[k]:  # in a wide layer, most filters have no update
            continue
        step = (
            learning_rate / max(state.load[k], 1)
            if schedule.scaling == PER_FILTER
            else learning_rate
        )
        if schedule.rate_power:
            length = np.sqrt(matmul.dot(state.weight, state.weight, k))
            step *= (abs(length - 1) + 1e-10) ** schedule.rate_power
        _add_row(state.weight, step, state.drive, k)
        _pack(state, k, k + 1)


@subroutine
def step(state: FilterState, schedule: StepSchedule, stage: int, first: int, last: int) -> None:
    """Turn the drive of filters `first` to `last` into the update of equation 1, and apply it.

    With `max_abs` scaling, the step size depends on all filters, so `_between_minibatches` applies
    it.
    """
    if len(schedule.learning_rates):
        for k in range(first, last):  # the sum of activity times current is weight · drive
            if state.load[k]:
                _add_row(state.drive, -matmul.dot(state.weight, state.drive, k), state.weight, k)
        if schedule.scaling != MAX_ABS:
            _apply(state, schedule, first, last, schedule.learning_rates[stage // 2 - 1])


@subroutine
def _between_minibatches(state: FilterState, schedule: StepSchedule, stage: int) -> None:
    """Do the work that needs all filters, on one thread.

    This includes rescaling the packed filters when the longest one has exceeded `bound` or fallen
    far below it.
    """
    first = np.int64(0)
    if stage == 0:
        _pack(state, first, state.size)
    elif len(schedule.learning_rates) and schedule.scaling == MAX_ABS:
        _apply(
            state,
            schedule,
            first,
            state.size,
            schedule.learning_rates[stage // 2 - 1] / _largest(state.drive),
        )
    if values_per_word(state.packed) > 1:
        longest = np.sqrt(_largest(state.squares))
        if not 0.8 * state.bound[0] <= longest <= state.bound[0]:
            state.bound[0] = 1.1 * longest
            _pack(state, first, state.size)


@inlined
def finish_part(state: FilterState, schedule: StepSchedule, stage: int, progress: Array) -> None:
    """Report a part of a stage as finished, and end the stage if that part was the last."""
    if scheduling.finish_part(progress):
        if stage % 2 == 0:
            _between_minibatches(state, schedule, stage)
        scheduling.next_stage(progress)
