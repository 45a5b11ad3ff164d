"""The Krotov-Hopfield rule, fused: sampling, scores, ranking and the sparse update.

A minibatch takes two parallel passes. In the first, threads divide the patches, and rank the
filters for LANES patches at a time in registers, so the K×B scores never exist. In the second
they divide the filters, and add each patch to its two rows in the order of the patches, so the
result does not depend on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import float32, prange
from torch import Tensor

from hebblightning.functional import BLANK, Scaling
from hebblightning.kernels.cpu import buffers, ranking, simd, tiles
from hebblightning.kernels.cpu.buffers import aligned, as_array, round_up
from hebblightning.kernels.cpu.simd import LANES, NARROW, inlined, store
from hebblightning.kernels.cpu.tiles import Array, maximum, share
from hebblightning.kernels.order import shuffled_place
from hebblightning.kernels.specs import Patches, Sums

SUM, MAX_ABS, PER_FILTER = range(3)
LINE = 16  # 32-bit values in a cache line
AHEAD = 16  # patches between a row's prefetch and its use
BURST = 8
MAX_PACKED_FILTERS = 2**13
"""With more, the index would crowd the score out of an integer key."""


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
    squares: Array  # each filter's squared length
    bound: Array  # (1,): the length that is scaled to the int16 limit, in all filters alike
    drive: Array
    load: Array
    wins: Array
    size: int
    depth: int
    delta: float
    mask: int


class Scratch(NamedTuple):
    raw: Array
    rows: Array
    words: Array
    squares: Array
    chosen: Array  # (2, B): the winner and the filter at rank m, or -1 for a blank patch
    panel: Array  # this and the rest have a part for each thread
    best: Array
    index: Array
    queue: Array


@inlined
def _fetch_ahead(source: Source, rows: Array, patch: int, row: int) -> None:
    """Start to fetch `BURST` later patches, and the rows that they will be written to.

    A prefetch holds up the core while its address is translated. In a burst those waits overlap.
    """
    last = len(source.places) - 1
    for n in range(len(source.lines)):
        for p in range(patch, patch + BURST):
            start = source.places[np.uint64(min(p, last))] >> 1
            simd.prefetch(source.pixels, start + source.lines[n])
    for n in range(row * rows.shape[1], (row + BURST) * rows.shape[1], LINE):
        simd.claim(rows, n)


@inlined
def _rank(source: Source, bank: Bank, work: Scratch, part: int, ahead: int, row: int) -> None:
    """Write each lane's first and m-th filter to the ends of `index`, and prefetch from `ahead`."""
    panel, best, index = work.panel[part], work.best[part], work.index[part]
    top, mask = ranking.start(), bank.mask
    whole = bank.size // 4 * 4 if len(best) == 2 else 0
    for k in range(0, whole, 4):
        if k < 4 * LANES and k % (4 * BURST) == 0:
            _fetch_ahead(source, work.rows, ahead + (k >> 2), row + (k >> 2))
        a, b, c, d = tiles.multiply(bank.words, k, panel, 0, bank.depth)
        top = ranking.insert(ranking.insert(top, a, k, mask), b, k + 1, mask)
        top = ranking.insert(ranking.insert(top, c, k + 2, mask), d, k + 3, mask)
    ranking.spill(top, best, index)
    for patch in range(-(-whole // (4 * BURST)) * BURST, LANES, BURST):
        _fetch_ahead(source, work.rows, ahead + patch, row + patch)
    for k in range(whole, bank.size, 4):
        products = tiles.multiply(bank.words, k, panel, 0, bank.depth)
        for i in range(min(4, bank.size - k)):
            ranking.insert_deep(best, index, products[i], k + i, mask)


@inlined
def _fill_panel(
    source: Source, work: Scratch, start: int, first: int, last: int, panel: Array
) -> None:
    """Prepare rows `first` to `last` of the minibatch at `start`, and lay them across the lanes."""
    for p in range(first, last):
        place = source.places[np.uint64(start + p)]
        layout = source.mirror if place & 1 else source.plain
        masks = source.mirror_masks if place & 1 else source.plain_masks
        tiles.gather(source.pixels, place >> 1, layout, masks, work.raw, p)
    if source.normalize:
        tiles.prepare(
            work.raw, first, last, source.whitening, source.floor, work.rows, work.squares
        )
    for p in range(first, last):
        if not source.normalize:
            tiles.rescale(work.rows, p, source.brightness)
            work.squares[p] = tiles.dot(work.rows, work.rows, p)
        if source.normalize and not source.floor and simd.is_packed(work.words):
            tiles.quantize(work.rows, p, tiles.INT16_MAX, work.words)
        else:
            tiles.pack(work.rows, p, work.words)
    width = work.words.shape[1]
    for p in range(0, LANES, simd.SQUARE):
        for n in range(0, len(panel), simd.SQUARE):
            simd.transpose(work.words, (first + p) * width + n, width, panel, n * LANES + p)


@simd.routine
def _choose(source: Source, bank: Bank, work: Scratch, start: int, count: int, part: int) -> None:
    """The first pass, for one thread's share of `count` patches from `start`."""
    panel, index = work.panel[part], work.index[part]
    for n in range(0, bank.words.size, LINE):
        simd.prefetch(bank.words, n)
    begin, end = share(-(-count // LANES), part, len(work.panel))
    for tile in range(begin, end):
        first, last = tile * LANES, min(count, (tile + 1) * LANES)
        _fill_panel(source, work, start, first, last, panel)
        if tile + 1 < end:
            ahead, row = start + last, last
        else:  # the rows of the next minibatch are still to be read, so claim this tile's again
            ahead, row = start + count + begin * LANES, first
        _rank(source, bank, work, part, ahead, row)
        for p in range(first, last):
            for role in range(2):
                entry = index[role * (len(index) - 1), np.uint64(p - first)]
                which = ranking.filter_of(entry, simd.is_packed(panel), bank.mask)
                work.chosen[role, np.uint64(p)] = which if work.squares[p] >= BLANK else -1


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
        if simd.is_packed(bank.words):
            bank.squares[k] = tiles.dot(bank.weight, bank.weight, k)
            tiles.quantize(bank.weight, k, tiles.INT16_MAX / bank.bound[0], bank.words)


@simd.routine
def _keep_in_range(bank: Bank) -> None:
    """Scale the words anew when the longest filter has outgrown the bound, or left it far above."""
    if simd.is_packed(bank.words):
        longest = np.sqrt(_largest(bank.squares))
        if not 0.8 * bank.bound[0] <= longest <= bank.bound[0]:
            bank.bound[0] = 1.1 * longest
            _apply(bank, 0, bank.size, 0.0, False)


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
    parts, filters = len(Scratch(*work).panel), Bank(*bank).size
    _apply(Bank(*bank), 0, filters, 0.0, False)
    for batch in range(max(len(rates), 1)):
        count = min(size, len(Source(*source).places) - batch * size)
        _keep_in_range(Bank(*bank))
        for part in prange(parts):
            _choose(Source(*source), Bank(*bank), Scratch(*work), batch * size, count, part)
        for part in prange(parts):
            first, last = share(filters, part, parts)
            _add(Bank(*bank), Scratch(*work), count, part)
            if len(rates):
                _to_update(Bank(*bank), first, last)
                if scaling != MAX_ABS:
                    _apply(Bank(*bank), first, last, rates[batch], scaling == PER_FILTER)
        if len(rates) and scaling == MAX_ABS:
            _apply(Bank(*bank), 0, filters, rates[batch] / _largest(Bank(*bank).drive), False)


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
    packed = packed and count <= MAX_PACKED_FILTERS
    depth = -(-values // 2) if packed else values
    raw, rows, words = buffers.patch_rows((size,), offsets.shape[1], patches.whitening, packed)
    work = Scratch(
        raw,
        rows,
        words,
        aligned(size),
        aligned(2, size, dtype=np.int32),
        aligned(parts, round_up(depth, simd.SQUARE), LANES, dtype=words.dtype),
        aligned(parts, rank, LANES),
        aligned(parts, rank, LANES, dtype=np.int32),
        aligned(parts, size + AHEAD, dtype=np.uint32),
    )
    padded = aligned(round_up(count, 4), rows.shape[1])
    padded[:count, :values] = as_array(weight)
    bank = Bank(
        padded,
        buffers.words_for(padded, packed),
        aligned(round_up(count, NARROW)),
        np.ones(1, np.float32),
        aligned(*padded.shape),
        aligned(count),
        aligned(count, dtype=np.int64),
        count,
        depth,
        float(delta),
        2 ** (count - 1).bit_length() - 1,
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
