"""The Krotov-Hopfield rule as one kernel: sampling, currents, ranking and the sparse update.

Filters are ranked in registers for LANES patches at a time, so the K×B currents are never stored.
Each patch is then added to the sums of only two filters: the winner and the one at rank m.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import float32
from torch import Tensor

from hebblightning.functional import BLANK
from hebblightning.kernels.cpu import (
    matmul,
    minibatches,
    ranking,
    scheduling,
    simd,
    threads,
    updates,
)
from hebblightning.kernels.cpu.arithmetic import Arithmetic, values_per_word
from hebblightning.kernels.cpu.buffers import Array, aligned
from hebblightning.kernels.cpu.compiler import inlined, kernel, subroutine
from hebblightning.kernels.cpu.minibatches import (
    CACHE_LINE,
    PREFETCH_BURST,
    SharedMinibatch,
    TileBuffers,
)
from hebblightning.kernels.cpu.scheduling import Range
from hebblightning.kernels.cpu.simd import LANES, NARROW, store
from hebblightning.kernels.cpu.updates import FilterState, StepSchedule
from hebblightning.kernels.specs import Patches, Sums

PREFETCH_DISTANCE = 16
"""How many patches ahead of its use a row is prefetched."""
MAX_INT16_FILTERS = 2**14
"""With more filters, the index would take too many bits of an integer ranking key."""


class Selection(NamedTuple):
    """The filters that were selected for each patch of the minibatch. All threads share it.

    Attributes:
        chosen: (2, B): the winner and the filter at rank m, or -1 for a blank patch.
        delta: Δ, the strength of the anti-Hebbian update.
        mask: A bit mask that covers every filter's index.
    """

    chosen: Array
    delta: float
    mask: int


class RankingBuffers(NamedTuple):
    """A thread's buffers.

    Attributes:
        tile_buffers: The tile of patches that is being ranked.
        best: (m, LANES): the m largest currents of each patch.
        ranks: (m, LANES): the indices or keys of the filters that have those currents.
        queue: The patches that selected one of this thread's filters.
    """

    tile_buffers: TileBuffers
    best: Array
    ranks: Array
    queue: Array


@inlined
def _rank(
    minibatch: SharedMinibatch, state: FilterState, buffers: RankingBuffers, mask: int, ahead: int
) -> None:
    """Rank all filters for a tile of patches, and meanwhile prefetch the patches from `ahead`.

    The winners end up in the first row of `ranks`, and the filters at rank m in its last row.
    """
    panel, width, top = buffers.tile_buffers.panel, state.packed.shape[1], ranking.start()
    whole = state.size // 4 * 4 if len(buffers.best) == 2 else 0
    for k in range(0, whole, 4):
        if k < 4 * LANES and k % (4 * PREFETCH_BURST) == 0:
            minibatches.prefetch_patches(minibatch, ahead + (k >> 2))
        a, b, c, d = matmul.multiply(state.packed, k * width, panel, 0, state.depth)
        top = ranking.insert(ranking.insert(top, a, k, mask), b, k + 1, mask)
        top = ranking.insert(ranking.insert(top, c, k + 2, mask), d, k + 3, mask)
    ranking.spill(top, buffers.best, buffers.ranks)
    for patch in range(-(-whole // (4 * PREFETCH_BURST)) * PREFETCH_BURST, LANES, PREFETCH_BURST):
        minibatches.prefetch_patches(minibatch, ahead + patch)
    for k in range(whole, state.size, 4):
        products = matmul.multiply(state.packed, k * width, panel, 0, state.depth)
        for i in range(min(4, state.size - k)):
            ranking.insert_in_memory(buffers.best, buffers.ranks, products[i], k + i, mask)


@inlined
def _select(
    minibatch: SharedMinibatch,
    state: FilterState,
    selection: Selection,
    buffers: RankingBuffers,
    start: int,
    count: int,
    tile_range: Range,
) -> None:
    """Select the two filters of each patch, for a range of tiles of the minibatch at `start`."""
    (begin, end), quantized = tile_range, values_per_word(state.packed) > 1
    for n in range(0, min(state.packed.size, matmul.CACHED_WORDS), CACHE_LINE):
        simd.prefetch(state.packed, n)
    for tile in range(begin, end):
        first, last = tile * LANES, min(count, (tile + 1) * LANES)
        minibatches.load_tile(minibatch, buffers.tile_buffers, start, first, last)
        ahead = last if tile + 1 < end else count + begin * LANES
        _rank(minibatch, state, buffers, selection.mask, start + ahead)
        for p in range(last - first):
            blank = buffers.tile_buffers.squares[np.uint64(p)] < BLANK
            for role in range(2):
                entry = buffers.ranks[role * (len(buffers.ranks) - 1), np.uint64(p)]
                which = ranking.filter_of(entry, quantized, selection.mask)
                selection.chosen[role, np.uint64(first + p)] = -1 if blank else which
    simd.fence(minibatch.rows)


@subroutine
def _accumulate(
    rows: Array,
    state: FilterState,
    selection: Selection,
    queue: Array,
    count: int,
    first: int,
    last: int,
) -> None:
    """Sum the drive, load and wins of filters `first` to `last` over `count` patches."""
    width = state.drive.shape[1]
    for k in range(first, last):
        if state.load[k]:  # otherwise its drive is still 0
            for n in range(k * width, (k + 1) * width, NARROW):
                store(state.drive, n, simd.splat_narrow(float32(0)))
        state.load[k] = 0
    if state.packed.size <= matmul.CACHED_WORDS:
        for n in range(first * state.packed.shape[1], last * state.packed.shape[1], CACHE_LINE):
            simd.prefetch_for_write(state.packed, n)
    for role in range(2):
        activity = float32(-selection.delta if role else 1)
        chosen, queued = selection.chosen[role], np.uint64(0)
        for p in range(count):  # branch-free, since a branch here would be unpredictable
            queue[queued] = p
            queued += np.uint64((chosen[p] >= first) & (chosen[p] < last))
        for i in range(queued):
            patch, later = queue[i], queue[i + np.uint64(PREFETCH_DISTANCE)]
            for n in range(0, width, CACHE_LINE):
                simd.prefetch(rows, later * width + n)
            row = chosen[patch]
            state.load[row] += abs(activity)
            state.wins[row] += 1 - role
            for n in range(0, width, NARROW):
                value = simd.load_narrow(rows, patch * width + n)
                before = simd.load_narrow(state.drive, row * width + n)
                after = simd.fma(simd.splat_narrow(activity), value, before)
                store(state.drive, row * width + n, after)


@kernel
def _run(
    minibatch: SharedMinibatch,
    state: FilterState,
    schedule: StepSchedule,
    selection: Selection,
    buffers: RankingBuffers,
    progress: Array,
    thread: int,
) -> None:
    """Claim and process parts of stages until `scheduling.claim_part` has none to give."""
    while True:
        stage, part = scheduling.claim_part(progress, thread)
        if stage < 0:
            return
        start, count = updates.minibatch_range(schedule, stage)
        if stage % 2:
            tile_range = scheduling.part_range(-(-count // LANES), part, progress)
            _select(minibatch, state, selection, buffers, start, count, tile_range)
        elif stage:
            first, last = scheduling.part_range(state.size, part, progress)
            _accumulate(minibatch.rows, state, selection, buffers.queue, count, first, last)
            updates.step(state, schedule, stage, first, last)
        updates.finish_part(state, schedule, stage, progress)


def _run_schedule(
    schedule: StepSchedule,
    weight: Tensor,
    patches: Patches,
    delta: float,
    rank: int,
    narrowest: Arithmetic,
) -> FilterState:
    """Run the kernel on all threads, and return the final state of the filters."""
    minibatch = minibatches.allocate_minibatch(patches, schedule.size, narrowest)
    quantized = narrowest != "float32" and len(weight) <= MAX_INT16_FILTERS
    state = updates.make_state(weight, minibatch.rows.shape[1], "int16" if quantized else "float32")
    chosen = aligned(2, len(minibatch.rows), dtype=np.int32)
    selection = Selection(chosen, float(delta), 2 ** (len(weight) - 1).bit_length() - 1)
    all_buffers = [
        RankingBuffers(
            minibatches.allocate_tile(minibatch, state),
            aligned(rank, LANES),
            aligned(rank, LANES, dtype=np.int32),
            aligned(len(minibatch.rows) + PREFETCH_DISTANCE, dtype=np.uint32),
        )
        for _ in range(threads.count())
    ]
    scheduling.run_stages(
        schedule.stages,
        _run,
        [(minibatch, state, schedule, selection, buffers) for buffers in all_buffers],
    )
    return state


def sums(weight: Tensor, patches: Patches, delta: float, rank: int, narrowest: Arithmetic) -> Sums:
    """Return the sums over one minibatch, without changing `weight`."""
    schedule = updates.make_schedule(len(patches.places), len(patches.places), [], "sum")
    state = _run_schedule(schedule, weight, patches, delta, rank, narrowest)
    drive = state.drive[: len(weight), : weight.shape[1]]
    return Sums(*map(torch.from_numpy, (drive, state.load, state.wins.astype(np.float32))))


def learn(
    weight: Tensor,
    patches: Patches,
    schedule: StepSchedule,
    delta: float,
    rank: int,
    narrowest: Arithmetic,
) -> Tensor:
    """Update `weight` in place, and return how many patches each filter won."""
    state = _run_schedule(schedule, weight, patches, delta, rank, narrowest)
    return updates.write_back(state, weight)
