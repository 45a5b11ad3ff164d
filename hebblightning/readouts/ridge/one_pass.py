"""Ridge regression from one pass over the examples, which keeps only a sample of their features.

The pass accumulates the normal equations, and a Cholesky factorisation solves them. Shapes are
given for d features and c outputs.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import torch
from torch import Tensor

from hebblightning.errors import InputError
from hebblightning.readouts.base import Chunk, Examples, GroupWeight
from hebblightning.readouts.ridge import products, solvers
from hebblightning.readouts.ridge.group_weights import GroupScaler
from hebblightning.readouts.ridge.solvers import HoldOutSolver, RidgeProblem, Totals
from hebblightning.support import limits

log = logging.getLogger(__name__)

BLOCK_ROWS = 4096
"""About this many examples are added to the sums at once."""
MAX_PARTS = 4
"""The tensors kept from more blocks than this are concatenated, so as not to fragment the heap."""
STRIP_HEIGHT = 512
UNROUNDED = ("torch", "numba-float32")
"""With these kernels, the sums are of the features as they are."""
MAX_FEATURES = 20_000
"""`solver="auto"` takes one pass for at most this many features, whose matrices take 2.4 GB."""
MAX_CACHED_BYTES = 13e9
"""`solver="auto"` takes one pass if the float16 features of all examples would exceed this."""
MIN_EXAMPLES = 20_000
FEATURES_PER_OUTPUT = 70
"""From `MIN_EXAMPLES` on, one pass is faster than conjugate gradients below this ratio."""


def is_preferred(examples: int, features: int, outputs: int) -> bool:
    """Whether one pass suits a problem better than cached features do. Only its sizes decide."""
    too_large = 2 * examples * features > MAX_CACHED_BYTES
    faster = (
        examples >= MIN_EXAMPLES
        and solvers.MAX_MATRIX_SIDE <= features <= FEATURES_PER_OUTPUT * outputs
    )
    return features <= MAX_FEATURES and (too_large or faster)


class Sums:
    """The sums over examples that the normal equations need, in float32.

    The true mean is known only after the pass. So the features are summed as differences from an
    estimate of it, which keeps the later centring from cancelling most of their digits.

    Args:
        origin: The (d,) estimate of the features' mean.
        outputs: The number of outputs.

    Attributes:
        strips: The `lower_strips` of the (d, d) scatter matrix of those differences.
        cross: The (c, d) products of the targets with them.
    """

    def __init__(self, origin: Tensor, outputs: int) -> None:
        width = len(origin)
        self.origin, self.count = origin, origin.new_zeros((), dtype=torch.int64)
        self.strips = [
            origin.new_zeros(min(STRIP_HEIGHT, width - start), min(start + STRIP_HEIGHT, width))
            for start in range(0, width, STRIP_HEIGHT)
        ]
        self.cross = origin.new_zeros(outputs, width)
        self.feature_sum, self.target_sum = origin.new_zeros(width), origin.new_zeros(outputs)

    def add(
        self,
        features: Tensor,
        targets: Tensor,
        sign: int = 1,
        rounding: torch.Generator | None = None,
    ) -> None:
        """Add (n, d) features and (n, c) targets, or with a sign of -1 take them out again.

        With a generator as `rounding`, the features are first rounded to 8 bits. All sums are then
        those of the rounded features, so the scatter matrix stays positive semidefinite.
        """
        if not len(features):
            return
        for block, own in zip(features.split(BLOCK_ROWS), targets.split(BLOCK_ROWS), strict=True):
            rows = block.to(self.origin.dtype, copy=True).sub_(self.origin)
            if rounding is None:
                self._add_scatter(rows.T.contiguous(), torch.ones_like(self.origin), sign)
            else:
                multiples, steps = products.round_to_bytes(rows, rounding)
                self._add_scatter(multiples.T.contiguous(), steps, sign)
            ones, labels = own.max(1)
            # On a GPU, `index_add_` adds in a random order, and the product costs little.
            if rows.is_cpu and (ones == 1).all() and own.count_nonzero() == len(own):
                self.cross.index_add_(0, labels, rows, alpha=sign)
            else:
                self.cross.addmm_(own.T, rows, alpha=sign)
            self.feature_sum.add_(rows.sum(0), alpha=sign)
        self.target_sum.add_(targets.sum(0), alpha=sign)
        self.count += sign * len(targets)

    def _add_scatter(self, columns: Tensor, steps: Tensor, sign: int) -> None:
        """Add the scatter matrix of (d, n) features, which are given in units of (d,) steps."""
        new_strips = products.lower_strips(columns, STRIP_HEIGHT)
        for strip, new in zip(self.strips, new_strips, strict=True):
            height, stop = strip.shape
            scaled = new.float().mul_(steps[:stop])
            strip.addcmul_(scaled, steps[stop - height : stop, None], value=sign)

    def add_other_ranks(self, examples: Examples) -> None:
        """Replace each sum by its total over all ranks. Every rank must call this."""
        for part in (*self.strips, self.cross, self.feature_sum, self.target_sum, self.count):
            part.copy_(examples.total(part))

    @property
    def feature_mean(self) -> Tensor:
        return self.origin + self.feature_sum / self.count

    @property
    def target_mean(self) -> Tensor:
        return self.target_sum / self.count

    def solve(self, scaler: GroupScaler, damping: float) -> Tensor | None:
        """Return the (c, d) weights on the centred and scaled features.

        Return None if rounding errors outweigh the damping, so that the factorisation fails.
        """
        offset = self.feature_sum / self.count
        matrix = products.from_strips(self.strips).addr_(self.feature_sum, offset, alpha=-1)
        for rows in chain(matrix.split(STRIP_HEIGHT), matrix.T.split(STRIP_HEIGHT)):
            rows.copy_(scaler(rows))
        matrix.diagonal().add_(damping)
        # The transpose is in LAPACK's order, so it is factorised in place.
        factor, failed = matrix.cpu().T, torch.zeros((), dtype=torch.int32)
        torch.linalg.cholesky_ex(factor, out=(factor, failed))
        if failed:
            return None
        right_side = scaler(self.cross.addr(self.target_sum, offset, alpha=-1)).cpu().T
        halfway = torch.linalg.solve_triangular(factor, right_side, upper=False)
        return torch.linalg.solve_triangular(factor.T, halfway, upper=True).T.to(offset.device)


def _blocks(stream: Iterable[tuple[Chunk, Tensor]]) -> Iterator[list[Tensor]]:
    """Join a stream's chunks and source images into blocks of at most about `BLOCK_ROWS` rows."""
    waiting: list[tuple[Tensor, ...]] = []
    for chunk, sources in stream:
        if waiting and sum(len(part[0]) for part in waiting) + len(sources) > BLOCK_ROWS:
            yield solvers.concatenated(waiting)
            waiting.clear()
        waiting.append((*chunk, sources))
    yield solvers.concatenated(waiting)


class OnePassSolver(HoldOutSolver):
    """Solves from sums over all examples. A fit to the sample gives the penalty.

    The sample's images and their copies are kept. Each fold of a cross-validation is left out of
    the sums, and predicted by the solution for the rest. Where int8 products are fast, all other
    examples are rounded to 8 bits. The kept ones never are, so they can be taken out exactly.

    Attributes:
        summed: For each kept example, whether the sums hold it now.
        target_range: The lowest and the highest target on any rank.
    """

    name = "one_pass"

    def __init__(self, examples: Examples, group_weights: Sequence[GroupWeight]) -> None:
        width = sum(cells * channels for cells, channels in examples.shapes)
        limits.require_memory(
            6 * width**2,
            f"The one-pass ridge solver's matrices for {width:,} features",
            "Use fewer features, or set the readout's solver to cached.",
        )
        sampled = solvers.draw_sample(examples.images).to(examples.device)
        blocks = _blocks(examples.stream())
        first = next(blocks)
        origin = examples.joined(first[0].float().mean(0, keepdim=True)).mean(0)
        self.sums = sums = Sums(origin, first[1].shape[1])
        rounds = products.has_fast_bytes(examples.device) and examples.backend.name not in UNROUNDED
        rounding = torch.Generator().manual_seed(0) if rounds else None
        parts: list[Sequence[Tensor]] = []
        for features, targets, numbers, sources in chain([first], blocks):
            rows = torch.isin(sources, sampled)
            sums.add(features[~rows], targets[~rows], rounding=rounding)
            own = [field[rows] for field in (features, targets, numbers, sources)]
            parts.append([*own, torch.stack(targets.aminmax()), numbers])
            if len(parts) > MAX_PARTS:
                parts = [solvers.concatenated(parts)]
        *kept, extremes, own_numbers = solvers.concatenated(parts)
        sums.add_other_ranks(examples)
        *fields, self.sources = map(examples.joined, kept)
        self.kept, self.summed = Chunk(*fields), torch.zeros_like(self.sources, dtype=torch.bool)
        self.target_range = [float(end) for end in examples.joined(extremes).aminmax()]
        sample = Chunk(*(field[self.kept.numbers >= 0] for field in self.kept))
        count = sums.count + len(self.sources)
        feature_mean = origin + (sums.feature_sum + (self.kept.features - origin).sum(0)) / count
        target_mean = (sums.target_sum + self.kept.targets.sum(0)) / count
        totals = Totals(own_numbers, feature_mean, target_mean)
        super().__init__(RidgeProblem(examples, group_weights, totals, sampled, sample))

    def _fit_without(self, held_out: Tensor, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
        self._sum_only(~torch.isin(self.sources, held_out))
        return self._weights(penalty), self.sums.feature_mean, self.sums.target_mean

    def _fit_all(self, penalty: float, start: Tensor) -> Tensor:
        self._sum_only(torch.ones_like(self.summed))
        return self._weights(penalty)

    def _sum_only(self, wanted: Tensor) -> None:
        """Make the sums hold just those of the kept examples that a mask marks."""
        for sign, rows in ((1, wanted & ~self.summed), (-1, self.summed & ~wanted)):
            self.sums.add(self.kept.features[rows], self.kept.targets[rows], sign)
        self.summed = wanted

    def _weights(self, penalty: float) -> Tensor:
        """Solve the sums as they are. A failure after the long pass is retried, with a warning."""
        for factor in (1, 10, 100, 1000):
            weights = self.sums.solve(self.problem.scaler, factor * self.damping(penalty))
            if weights is None:
                continue
            if factor > 1:
                log.warning(
                    f"The ridge penalty {penalty:.3g} is too small for float32 sums, so "
                    f"{factor * penalty:.3g} is used. Raise the readout's penalty."
                )
            return weights
        raise InputError(
            f"The ridge penalty {penalty:.3g} is too small for float32 sums. Raise it."
        )
