"""Ridge solvers on cached features: for few examples, few features, and many of both."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from hebblightning.errors import require
from hebblightning.readouts.base import Chunk, Examples, GroupWeight
from hebblightning.readouts.ridge import holdout, iterative, products
from hebblightning.readouts.ridge.exact import Dual, NormalEquations, Primal, convert_like
from hebblightning.readouts.ridge.group_weights import BLOCK_ROWS, GroupScaler

log = logging.getLogger(__name__)

MAX_MATRIX_SIDE = 3000
"""The side of the largest matrix that is decomposed, and so the size of the largest sample."""
SUMMED_ROWS = 1024
"""Features are summed in blocks of this many rows, since a long float32 sum loses digits."""
MIN_GAIN = 0.005
"""A larger penalty must lower the held-out images' squared error by this fraction."""


class SolverResult(NamedTuple):
    """The weights that a solver found, and out-of-sample predictions for some of the images."""

    weights: Tensor  # (c, d), on the centred and scaled features
    sample_rows: Tensor  # (m,): the rows of `RidgeProblem.sample` that have a prediction
    outputs: Tensor  # (m, c): those predictions


class Totals(NamedTuple):
    """What a first pass over the examples finds. See `RidgeProblem` for the fields."""

    own_numbers: Tensor
    feature_mean: Tensor
    target_mean: Tensor


class RidgeProblem:
    """The statistics of a training set that all solvers need.

    Attributes:
        own_numbers: The `Chunk.numbers` of this rank's examples. The attributes that follow are
            the same on every rank.
        count: The number of examples on all ranks, including mirrored and shifted copies.
        images: The number of examples that are not copies.
        feature_mean: The (d,) mean of the features.
        target_mean: The (c,) mean of the targets.
        sampled_numbers: The numbers of a random sample of the images, in random order. If the
            images are few, the sample has them all.
        sample: Those images' examples, in the order of the ranks, without copies.
        repeats: How many examples share the weight of one: itself and its shifted copies. The sums
            count each of them fully, so the penalty is multiplied by this instead.
        sampled_fraction: The size of the sample over the total weight of the examples.
        scaler: The map that applies the group weights.
        sample_features: The sample's (m, d) features, centred and scaled. They can take a
            gigabyte, so a `DualSolver` moves them to their own mean in place.
        sample_targets: The sample's (m, c) targets, centred.
    """

    def __init__(
        self,
        examples: Examples,
        group_weights: Sequence[GroupWeight],
        totals: Totals,
        sampled_numbers: Tensor,
        sample: Chunk,
    ) -> None:
        self.examples, self.sampled_numbers, self.sample = examples, sampled_numbers, sample
        self.own_numbers, self.feature_mean, self.target_mean = totals
        self.count = int(examples.total(torch.ones_like(self.own_numbers).sum()))
        self.images = int(examples.total((self.own_numbers >= 0).sum()))
        require(self.images > 1, "A ridge regression needs at least two training images. Add more.")
        require(
            self.feature_mean.isfinite().all(),
            "Some features are infinite or NaN. Lower the classifier's power, or check the output "
            "of your module.",
        )
        self.repeats = 1 + examples.copies
        self.sampled_fraction = len(self.sample.targets) * self.repeats / self.count
        self.sample_features = self.sample.features.to(torch.float32, copy=True)
        self.sample_features -= self.feature_mean
        self.scaler = GroupScaler(self.sample_features, examples.shapes, group_weights)
        for rows in self.sample_features.split(BLOCK_ROWS):
            rows.copy_(self.scaler(rows))
        self.sample_targets = self.sample.targets - self.target_mean

    def exact_result(self, fit: Dual | Primal, weights: Tensor, penalty: float) -> SolverResult:
        """Combine an exact fit's (c, d) weights with its leave-one-out predictions."""
        outputs = convert_like(fit.leave_one_out(penalty), self.target_mean) + self.target_mean
        return SolverResult(weights, torch.arange(len(outputs), device=outputs.device), outputs)


def _totals(examples: Examples) -> Totals:
    numbers, feature_sums, target_sums = [], [], []
    for chunk in examples.held():
        numbers.append(chunk.numbers.clone())
        for rows in chunk.features.split(SUMMED_ROWS):
            ones = torch.ones(len(rows), 1, device=rows.device)
            feature_sums.append(examples.backend.linear_gradient(rows, ones)[0])
        target_sums.append(chunk.targets.sum(0))
    feature_sum = examples.total(torch.stack(feature_sums).sum(0))
    target_sum = examples.total(torch.stack(target_sums).sum(0))
    own_numbers = torch.cat(numbers)
    count = int(examples.total(torch.ones_like(own_numbers).sum()))
    return Totals(own_numbers, feature_sum / count, target_sum / count)


def draw_sample(images: int) -> Tensor:
    """Return the numbers of a fixed random sample of the images.

    If they are too many to take all, the sample has two thirds of the largest size. It then costs
    a third as much to decompose, and gives as good a preconditioner.
    """
    order = torch.randperm(images, generator=torch.Generator().manual_seed(0))
    size = images if images <= MAX_MATRIX_SIDE else MAX_MATRIX_SIDE * 2 // 3
    return order[:size]


def concatenated(parts: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """Concatenate the first tensors of all parts, then the second ones, and so on."""
    return [torch.cat(field) for field in zip(*parts, strict=True)]


def _gather(examples: Examples, numbers: Tensor) -> Chunk:
    """Gather the examples with these numbers from all ranks."""
    selections = []
    for chunk in examples.held():
        selected = torch.isin(chunk.numbers, numbers)
        selections.append([field[selected] for field in chunk])
    return Chunk(*map(examples.joined, concatenated(selections)))


class DualSolver:
    """Solves exactly from the Gram matrix, when the sample is the whole training set.

    Attributes:
        fit: The exact regression whose leave-one-out error chooses the penalty.
        penalty_ratio: The best penalty for the whole training set over the best one for `fit`.
            More examples need a smaller penalty.
    """

    name = "dual"
    dtype = torch.float64

    def __init__(self, problem: RidgeProblem) -> None:
        self.problem = problem
        self.features = problem.sample_features.sub_(problem.sample_features.mean(0))
        self.fit = Dual(products.gram(self.features).cpu().to(self.dtype), problem.sample_targets)
        self.penalty_ratio = problem.sampled_fraction**0.5

    def damping(self, penalty: float) -> float:
        """Return what a penalty adds to the diagonal of the whole set's normal equations."""
        return penalty * self.fit.penalty_unit * self.problem.repeats

    def solve(self, penalty: float) -> SolverResult:
        coefficients = convert_like(self.fit.coefficients(penalty), self.features)
        return self.problem.exact_result(self.fit, coefficients.T @ self.features, penalty)


class HoldOutSolver(DualSolver, ABC):
    """A solver for more examples than the sample, which it cross-validates in folds.

    Attributes:
        folds: For each fold, the numbers of the images that it holds out.
    """

    dtype = torch.float32

    def __init__(self, problem: RidgeProblem) -> None:
        super().__init__(problem)
        folds = holdout.draw_folds(problem.sampled_numbers, problem.images)
        # A loader may yield fewer images than its length promises.
        self.folds = [fold for fold in folds if torch.isin(problem.sample.numbers, fold).any()]
        self._solved: dict[tuple[int, float], SolverResult] = {}

    @abstractmethod
    def _fit_without(self, held_out: Tensor, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
        """Fit all but these images, and return the weights and the features' and targets' means."""

    @abstractmethod
    def _fit_all(self, penalty: float, start: Tensor) -> Tensor:
        """Return the weights for all examples, given those for one fold."""

    def _solve_fold(self, index: int, penalty: float) -> SolverResult:
        if (index, penalty) not in self._solved:
            problem, held_out = self.problem, self.folds[index]
            weights, feature_mean, target_mean = self._fit_without(held_out, penalty)
            rows = torch.isin(problem.sample.numbers, held_out).nonzero()[:, 0]
            centred = problem.sample.features[rows].float() - feature_mean
            outputs = products.inner_products(centred, problem.scaler(weights)) + target_mean
            self._solved[index, penalty] = SolverResult(weights, rows, outputs)
        return self._solved[index, penalty]

    def checked_penalty(self, ascending: Sequence[float]) -> float:
        """Take each next penalty for as long as that predicts the first fold's images better.

        `penalty_ratio` is only an estimate, and for noisy features it is several times too low.
        """

        def error(penalty: float) -> float:
            _, rows, outputs = self._solve_fold(0, penalty)
            return float((outputs - self.problem.sample.targets[rows]).square().sum())

        for penalty, larger in pairwise(ascending):
            if error(larger) >= (1 - MIN_GAIN) * error(penalty):
                return penalty
        return ascending[-1]

    def solve(self, penalty: float) -> SolverResult:
        folds = [self._solve_fold(index, penalty) for index in range(len(self.folds))]
        weights, sample_rows, outputs = zip(*folds, strict=True)
        whole = self._fit_all(penalty, weights[-1])
        return SolverResult(whole, torch.cat(sample_rows), torch.cat(outputs))


class IterativeSolver(HoldOutSolver):
    """Solves by conjugate gradients. A fit to the sample gives the penalty and preconditioner.

    The sample's own fit is far weaker than the whole fit, so its predictions are not reported.
    Instead, each fold of a cross-validation is solved and predicts the images that it holds out.
    The last fold's weights are then refined on all examples, which takes only a few more passes.
    """

    name = "iterative"

    def __init__(self, problem: RidgeProblem) -> None:
        super().__init__(problem)
        examples, means = problem.examples, (problem.feature_mean, problem.target_mean)
        self.sources = holdout.source_images(examples, problem.own_numbers, problem.images)
        everything = torch.ones_like(self.sources, dtype=torch.bool)
        self.whole = holdout.Subset(examples, everything, problem.count, *means)
        self._right_side = torch.zeros(0)  # that of the latest fold

    def _fit_without(self, held_out: Tensor, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
        fold = self.whole.without(torch.isin(self.sources, held_out))
        # Each fold starts from zero. Another fold's weights have seen this fold's labels.
        zeros = self.features.new_zeros(len(fold.target_mean), len(fold.feature_mean))
        self._right_side = self._residual(fold, penalty, zeros)
        weights, _ = iterative.conjugate_gradients(
            self._operator(fold, penalty), self._right_side, self._preconditioner(penalty)
        )
        return weights, fold.feature_mean, fold.target_mean

    def _fit_all(self, penalty: float, start: Tensor) -> Tensor:
        correction, converged = iterative.conjugate_gradients(
            self._operator(self.whole, penalty),
            self._residual(self.whole, penalty, start),
            self._preconditioner(penalty),
            original=self._right_side,
        )
        if not converged:
            log.warning(
                f"The ridge regression did not converge in {iterative.MAX_PASSES} passes over the "
                "features. Raise the readout's penalty."
            )
        return start + correction

    def _preconditioner(self, penalty: float) -> iterative.Operator:
        fraction = self.problem.sampled_fraction
        return iterative.preconditioner(self.features, self.fit, penalty * fraction)

    def _operator(self, subset: holdout.Subset, penalty: float) -> iterative.Operator:
        """Return the matrix of a subset's normal equations, on the scaled features."""
        scaler, damping = self.problem.scaler, self.damping(penalty)

        def operator(rows: Tensor) -> Tensor:
            return scaler(iterative.multiply_by_scatter(subset, scaler(rows))) + damping * rows

        return operator

    def _residual(self, subset: holdout.Subset, penalty: float, weights: Tensor) -> Tensor:
        """Return the right side of a subset's normal equations, less their matrix times weights."""
        scaler, damping = self.problem.scaler, self.damping(penalty)
        return scaler(iterative.correlate_residuals(subset, scaler(weights))) - damping * weights


class PrimalSolver:
    """Solves exactly from the normal equations, which one pass over the features accumulates."""

    name = "primal"
    penalty_ratio = 1.0

    def __init__(self, problem: RidgeProblem) -> None:
        self.problem, examples = problem, problem.examples
        features, outputs = len(problem.feature_mean), len(problem.target_mean)
        own = NormalEquations.zeros(features, outputs, examples.device)
        for chunk in examples.held():
            centred = chunk.features.float().sub_(problem.feature_mean)
            own.add(problem.scaler(centred), chunk.targets - problem.target_mean)
        total = NormalEquations(
            examples.total(own.scatter).cpu().double(), examples.total(own.cross)
        )
        self.fit = Primal(total, problem.count, problem.sample_features, problem.sample_targets)

    def solve(self, penalty: float) -> SolverResult:
        weights = convert_like(self.fit.weights(penalty), self.problem.sample_features)
        return self.problem.exact_result(self.fit, weights.T, penalty)


def for_cached_features(
    examples: Examples, group_weights: Sequence[GroupWeight]
) -> DualSolver | PrimalSolver:
    """Return the cheapest solver whose leave-one-out predictions are valid for the problem.

    The primal solver is not used with copies. It would leave out an image but keep its
    copy, which would make the error look too low.
    """
    totals = _totals(examples)
    sampled = draw_sample(int(examples.total((totals.own_numbers >= 0).sum()))).to(examples.device)
    problem = RidgeProblem(examples, group_weights, totals, sampled, _gather(examples, sampled))
    few_features = len(problem.feature_mean) < min(problem.count, MAX_MATRIX_SIDE)
    if few_features and problem.images == problem.count:
        return PrimalSolver(problem)
    sampled_all = len(problem.sample.targets) == problem.count
    return DualSolver(problem) if sampled_all else IterativeSolver(problem)
