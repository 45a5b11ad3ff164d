"""The Krotov-Hopfield rule, fused: sampling, scores, ranking and the sparse update.

A minibatch takes two parallel passes. In the first, threads divide the patches, and rank the
filters for LANES patches at a time in registers, so the K×B scores never exist. In the second
they divide the filters, and add each patch to its two rows in the order of the patches, so the
result does not depend on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import float32, int32, prange
from torch import Tensor

from hebblightning.functional import BLANK, Scaling
from hebblightning.kernels.cpu import buffers, simd, tiles
from hebblightning.kernels.cpu.buffers import aligned, as_array, round_up
from hebblightning.kernels.cpu.simd import LANES, NARROW, inlined, load, splat, store, where
from hebblightning.kernels.cpu.tiles import Array, maximum, share
from hebblightning.kernels.order import shuffled_place
from hebblightning.kernels.specs import Patches, Sums

SCALINGS = SUM, MAX_ABS, PER_FILTER = range(3)
LINE = 16  # 32-bit values in a cache line
AHEAD = 16  # patches between a row's prefetch and its use
LOWEST = np.float32(-np.inf)


class Source(NamedTuple):
    pixels: Array
    places: Array
    plain: Array  # the loads that gather a patch
    plain_masks: Array
    mirror: Array
    mirror_masks: Array
    lines: Array  # offsets that touch every cache line of a patch
    normalize: bool
    whitening: Array
    floor: float
    brightness: float  # the factor for patches that are not normalised


class Bank(NamedTuple):
    weight: Array  # padded with zeros to whole tiles
    words: Array
    steps: Array  # the scale of each row of words
    drive: Array
    load: Array
    wins: Array
    size: int
    depth: int
    delta: float


class Scratch(NamedTuple):
    raw: Array
    rows: Array
    words: Array
    chosen: Array  # (2, B): the winner and the filter at rank m, or -1 for a blank patch
    panel: Array  # this and the rest have a part for each thread
    best: Array
    index: Array
    queue: Array


@inlined
def _insert(score: Any, k: int, top: Any) -> Any:
    """Merge a filter's scores into each lane's two best: (first, its index, second, its index)."""
    first, winner, second, runner_up = top
    here = splat(int32(k))
    wins = score > first
    runner_up = where(wins, winner, where(score > second, here, runner_up))
    second = maximum(second, where(first > score, score, first))
    return maximum(score, first), where(wins, here, winner), second, runner_up


@inlined
def _insert_deep(score: Any, k: int, best: Array, index: Array) -> None:
    """The same for ranks above 2, whose lists do not fit in registers."""
    for r in range((len(best) - 1) * LANES, -1, -LANES):
        value, which = score, splat(int32(k))
        if r:
            moves = score > load(best, r - LANES)
            value = where(moves, load(best, r - LANES), value)
            which = where(moves, load(index, r - LANES), which)
        beats = score > load(best, r)
        store(index, r, where(beats, which, load(index, r)))
        store(best, r, where(beats, value, load(best, r)))


@inlined
def _score(product: Any, bank: Bank, k: int) -> Any:
    return product * splat(bank.steps[np.uint64(k)]) if simd.is_packed(bank.words) else product


@inlined
def _fetch_ahead(source: Source, rows: Array, patch: int, row: int) -> None:
    """Start to fetch a later patch, and the row that it will be written to."""
    start = source.places[np.uint64(min(patch, len(source.places) - 1))] >> 1
    for n in range(len(source.lines)):
        simd.prefetch(source.pixels, start + source.lines[n])
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], LINE):
        simd.claim(rows, n)


@inlined
def _rank(source: Source, bank: Bank, work: Scratch, part: int, ahead: int, row: int) -> None:
    """Write each lane's first and m-th filter to the ends of `index`, and prefetch from `ahead`."""
    panel, best, index = work.panel[part], work.best[part], work.index[part]
    top = splat(LOWEST), splat(int32(0)), splat(LOWEST), splat(int32(0))
    whole = bank.size // 4 * 4 if len(best) == 2 else 0
    for k in range(0, whole, 4):
        if k < 4 * LANES:
            _fetch_ahead(source, work.rows, ahead + (k >> 2), row + (k >> 2))
        a, b, c, d = tiles.multiply(bank.words, k, panel, 0, bank.depth)
        top = _insert(_score(a, bank, k), k, top)
        top = _insert(_score(b, bank, k + 1), k + 1, top)
        top = _insert(_score(c, bank, k + 2), k + 2, top)
        top = _insert(_score(d, bank, k + 3), k + 3, top)
    for r in range(len(best)):
        store(best, r * LANES, top[2] if r else top[0])
        store(index, r * LANES, top[3] if r else top[1])
    for patch in range(whole // 4, LANES):
        _fetch_ahead(source, work.rows, ahead + patch, row + patch)
    for k in range(whole, bank.size, 4):
        products = tiles.multiply(bank.words, k, panel, 0, bank.depth)
        for i in range(min(4, bank.size - k)):
            _insert_deep(_score(products[i], bank, k + i), k + i, best, index)


@simd.routine
def _choose(source: Source, bank: Bank, work: Scratch, start: int, count: int, part: int) -> None:
    """The first pass, for one thread's share of `count` patches from `start`."""
    panel, index = work.panel[part], work.index[part]
    for n in range(0, bank.words.size, LINE):
        simd.prefetch(bank.words, n)
    begin, end = share(-(-count // LANES), part, len(work.panel))
    for tile in range(begin, end):
        first, last = tile * LANES, min(count, (tile + 1) * LANES)
        for p in range(first, last):
            place = source.places[start + p]
            layout = source.mirror if place & 1 else source.plain
            masks = source.mirror_masks if place & 1 else source.plain_masks
            tiles.gather(source.pixels, place >> 1, layout, masks, work.raw, p)
        if source.normalize:
            tiles.prepare(work.raw, first, last, source.whitening, source.floor, work.rows)
        for p in range(first, last):
            if not source.normalize:
                tiles.rescale(work.rows, p, source.brightness)
            tiles.pack(work.rows, p, work.words)
        for p in range(last - first):
            for n in range(bank.depth):
                panel[n, p] = work.words[np.uint64(first + p), n]
        if tile + 1 < end:
            ahead, row = start + last, last
        else:  # the rows of the next minibatch are still to be read, so claim this tile's again
            ahead, row = start + count + begin * LANES, first
        _rank(source, bank, work, part, ahead, row)
        for p in range(first, last):
            blank = tiles.dot(work.rows, work.rows, p) < BLANK
            work.chosen[0, p] = -1 if blank else index[0, p - first]
            work.chosen[1, p] = -1 if blank else index[-1, p - first]


@simd.routine
def _add(bank: Bank, work: Scratch, count: int, part: int) -> None:
    """The second pass: the sums for one thread's share of the filters."""
    first, last = share(bank.size, part, len(work.panel))
    width, queue = bank.drive.shape[1], work.queue[part]
    for n in range(first * width, last * width, NARROW):
        store(bank.drive, n, simd.splat_narrow(float32(0)))
    for k in range(first, last):
        bank.load[k] = 0
    for n in range(first * bank.words.shape[1], last * bank.words.shape[1], LINE):
        simd.claim(bank.words, n)
    for role in range(2):
        activity = float32(-bank.delta if role else 1)
        chosen, mine = work.chosen[role], np.uint64(0)
        for p in range(count):  # without a branch, which would be mispredicted half of the time
            queue[mine] = p
            mine += np.uint64((chosen[p] >= first) & (chosen[p] < last))
        for i in range(mine):
            patch, later = queue[i], queue[i + np.uint64(AHEAD)]
            for n in range(0, width, LINE):
                simd.prefetch(work.rows, later * width + n)
            row = chosen[patch]
            bank.load[row] += abs(activity)
            bank.wins[row] += 1 - role
            for n in range(0, width, NARROW):
                value = simd.load_narrow(work.rows, patch * width + n)
                before = simd.load_narrow(bank.drive, row * width + n)
                after = simd.fma(simd.splat_narrow(activity), value, before)
                store(bank.drive, row * width + n, after)


@inlined
def _add_row(target: Array, factor: float, rows: Array, row: int) -> None:
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], NARROW):
        value, before = simd.load_narrow(rows, n), simd.load_narrow(target, n)
        store(target, n, simd.fma(simd.splat_narrow(float32(factor)), value, before))


@simd.routine
def _to_update(bank: Bank, first: int, last: int) -> None:
    """Turn the drive into equation 1: the sum of activity times current is weight · drive."""
    for k in range(first, last):
        _add_row(bank.drive, -tiles.dot(bank.weight, bank.drive, k), bank.weight, k)


@simd.routine
def _apply(bank: Bank, first: int, last: int, rate: float, per_filter: bool) -> None:
    for k in range(first, last):
        _add_row(bank.weight, rate / max(bank.load[k], 1) if per_filter else rate, bank.drive, k)
        bank.steps[k] = tiles.pack(bank.weight, k, bank.words)


@simd.routine
def _largest(values: Array) -> float:
    result = simd.splat_narrow(float32(1e-30))
    for n in range(0, values.size, NARROW):
        value = simd.load_narrow(values, n)
        result = maximum(maximum(value, simd.splat_narrow(float32(0)) - value), result)
    return simd.largest(result)


@simd.kernel
def _run(source: Any, bank: Any, work: Any, size: int, rates: Array, scaling: int) -> None:
    """Step through minibatches of `size`. With no rates, only sum the first one."""
    parts = len(work[4])
    _apply(Bank(*bank), 0, bank[6], 0.0, False)
    for batch in range(max(len(rates), 1)):
        count = min(size, len(source[1]) - batch * size)
        for part in prange(parts):
            _choose(Source(*source), Bank(*bank), Scratch(*work), batch * size, count, part)
        for part in prange(parts):
            first, last = share(bank[6], part, parts)
            _add(Bank(*bank), Scratch(*work), count, part)
            if len(rates):
                _to_update(Bank(*bank), first, last)
                if scaling != MAX_ABS:
                    _apply(Bank(*bank), first, last, rates[batch], scaling == PER_FILTER)
        if len(rates) and scaling == MAX_ABS:
            _apply(Bank(*bank), 0, bank[6], rates[batch] / _largest(bank[3]), False)


_place = inlined(shuffled_place)


@simd.kernel
def _locate(first: int, key: int, rows: Array, shape: Any, places: Array) -> None:
    for i in prange(len(places)):
        places[i] = _place(first + np.int64(i), key, rows, shape)


def locate(first: int, count: int, key: int, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`shuffled_place` for `count` consecutive indices."""
    buffers.threads()
    places = np.empty(count, np.int64)
    _locate(first, key, rows.numpy(), shape, places)
    return torch.from_numpy(places)


def _lay_out(
    weight: Tensor, patches: Patches, size: int, delta: float, rank: int, packed: bool
) -> tuple[Source, Bank, Scratch]:
    pixels, offsets = as_array(patches.pixels), as_array(patches.offsets)
    runs = np.split(offsets[0], np.flatnonzero(np.diff(offsets[0]) != 1) + 1)
    lines = np.concatenate([[*run[:: 64 // pixels.itemsize], run[-1]] for run in runs])
    source = Source(
        pixels,
        as_array(patches.places),
        *buffers.patch_loads(offsets[0]),
        *buffers.patch_loads(offsets[1]),
        lines,
        patches.normalize,
        buffers.panels(patches.whitening)[0],
        float(patches.floor),
        1 / 255 if pixels.dtype == np.uint8 else 1.0,
    )
    (count, values), parts, size = weight.shape, buffers.threads(), round_up(size, LANES)
    depth = -(-values // 2) if packed else values
    raw, rows, words = buffers.patch_rows((size,), offsets.shape[1], patches.whitening, packed)
    work = Scratch(
        raw,
        rows,
        words,
        aligned(2, size, dtype=np.int32),
        aligned(parts, depth, LANES, dtype=words.dtype),
        aligned(parts, rank, LANES),
        aligned(parts, rank, LANES, dtype=np.int32),
        aligned(parts, size + AHEAD, dtype=np.uint32),
    )
    padded = aligned(round_up(count, 4), rows.shape[1])
    padded[:count, :values] = as_array(weight)
    bank = Bank(
        padded,
        buffers.words_for(padded, packed),
        aligned(count),
        aligned(*padded.shape),
        aligned(count),
        aligned(count, dtype=np.int64),
        count,
        depth,
        float(delta),
    )
    return source, bank, work


def sums(weight: Tensor, patches: Patches, delta: float, rank: int, packed: bool) -> Sums:
    """The sums over one minibatch."""
    size = len(patches.places)
    source, bank, work = _lay_out(weight, patches, size, delta, rank, packed)
    _run(tuple(source), tuple(bank), tuple(work), size, np.empty(0), SUM)
    drive = bank.drive[: len(weight), : weight.shape[1]]
    return Sums(*map(torch.from_numpy, (drive, bank.load, bank.wins.astype(np.float32))))


def learn(
    weight: Tensor,
    patches: Patches,
    size: int,
    rates: list[float],
    scaling: Scaling,
    delta: float,
    rank: int,
    packed: bool,
) -> Tensor:
    """Update `weight` in place, a minibatch of `size` for each rate. Return each filter's wins."""
    source, bank, work = _lay_out(weight, patches, size, delta, rank, packed)
    code = {"sum": SUM, "max_abs": MAX_ABS, "per_filter": PER_FILTER}[scaling]
    _run(tuple(source), tuple(bank), tuple(work), size, np.array(rates, np.float64), code)
    weight.copy_(torch.from_numpy(bank.weight[: len(weight), : weight.shape[1]]))
    return torch.from_numpy(bank.wins).float()
