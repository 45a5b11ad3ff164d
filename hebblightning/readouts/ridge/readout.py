"""The ridge readout: it chooses a penalty, runs a solver, and calibrates the result."""

import logging
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from hebblightning.errors import require, require_positive
from hebblightning.readouts.base import Examples, GroupWeight, Readout, Solution, Streamed
from hebblightning.readouts.linear import LinearMap
from hebblightning.readouts.ridge import matrix_scaling, one_pass, solvers
from hebblightning.readouts.ridge.calibration import (
    OutputMap,
    fit_class_factors,
    fit_logit_scale,
)
from hebblightning.readouts.ridge.exact import PENALTIES, unexplained

log = logging.getLogger(__name__)


class Ridge(Readout):
    """Fits the linear layer by ridge regression, on one-hot labels or on a regression's values.

    The weights are solved for before the first step, so there is no learning rate, and one epoch
    runs only to measure the training error. For classification, the outputs are scaled to
    calibrated logits. The filters must be frozen.

    Args:
        penalty: The L2 penalty, as a fraction of the mean squared length of the centred features.
            By default it is chosen by the leave-one-out error.
        class_weights: The cost of a mistake on an image of each class, or `balanced` to weight
            each class by the inverse of its frequency. The weights multiply the predicted odds.
        solver: `cached` keeps the features of all training images. `one_pass` keeps only sums over
            them and a sample, on which the training error is then measured. `auto` chooses by the
            numbers of examples, features and classes.
        equalize: Whether to divide each class's output by its noise, as far as that improves the
            left-out predictions. With many classes, this lowers the error.
        matrix_scaling: Whether to multiply the logits by a classes × classes matrix that logistic
            regression fits, if that improves the left-out predictions. With many classes, this
            lowers the error further. It needs cached features, of over 3,000 images.

    Example:
        ```python
        classifier = Classifier(bank, readout=Ridge(penalty=0.1, class_weights="balanced"))
        ```
    """

    frozen_only = True
    centres = True
    closed_form = True

    def __init__(
        self,
        penalty: float | None = None,
        class_weights: Literal["balanced"] | list[float] | None = None,
        solver: Literal["auto", "cached", "one_pass"] = "auto",
        equalize: bool = False,
        matrix_scaling: bool = False,
    ) -> None:
        require(
            solver in ("auto", "cached", "one_pass"),
            f"solver must be one of auto, cached, one_pass, not {solver!r}.",
        )
        require_positive(penalty=penalty)
        require(
            class_weights in (None, "balanced")
            or (isinstance(class_weights, list) and all(0 < w < torch.inf for w in class_weights)),
            "class_weights must be `balanced` or a list of positive numbers, "
            f"not {class_weights!r}.",
        )
        self.penalty, self.class_weights, self.solver = penalty, class_weights, solver
        self.equalize, self.matrix_scaling = equalize, matrix_scaling

    @property
    def penalties(self) -> Sequence[float]:  # type: ignore[override]
        """The penalties that `solve` chooses between: the given one, or 0.001 to 10."""
        return [self.penalty] if self.penalty else PENALTIES

    def optimizer(
        self, linear: LinearMap, filters: Sequence[nn.Parameter]
    ) -> torch.optim.Optimizer:
        """Return an optimizer with a learning rate of 0, for the epoch that measures the error."""
        self._check_class_weights(len(linear.bias))
        return torch.optim.SGD([linear.weight, linear.bias], lr=0.0)

    def adjust(self, linear: LinearMap) -> None:
        """Zero the gradients, so that no optimizer step changes the solution."""
        linear.zero_grad(set_to_none=False)

    def prepare(self, linear: LinearMap, examples: Examples) -> None:
        """Call `solve` with the same weight for every group of features."""
        self.solve(linear, examples, [GroupWeight()] * len(examples.shapes))

    @torch.no_grad()
    def solve(
        self, linear: LinearMap, examples: Examples, group_weights: Sequence[GroupWeight]
    ) -> Solution:
        """Set the weight, bias and mean of `linear`, and return the diagnostics of the fit."""
        streamed = None
        if self._takes_one_pass(linear, examples):
            streamed = one_pass.OnePassSolver(examples, group_weights)
        solver = streamed or solvers.for_cached_features(examples, group_weights)
        problem = solver.problem

        # The solver's exact fit may be to the sample alone, which needs a larger penalty.
        candidates = [self.penalty / solver.penalty_ratio] if self.penalty else PENALTIES
        scores = {candidate: unexplained(solver.fit, candidate) for candidate in candidates}
        best = min(scores, key=scores.__getitem__)
        penalty = self.penalty or best * solver.penalty_ratio
        if not self.penalty and isinstance(solver, solvers.HoldOutSolver):
            larger = [tried * solver.penalty_ratio for tried in candidates if tried >= best]
            penalty = solver.checked_penalty(larger)

        result = solver.solve(penalty)
        to_logits = self._calibrate(problem, result, cached=streamed is None)
        offsets = self._logit_offsets(problem.target_mean)
        linear.centre(problem.feature_mean.to(linear.weight))
        linear.weight.copy_(to_logits.matrix.T @ problem.scaler(result.weights))
        linear.bias.copy_(to_logits(problem.target_mean) + offsets)
        return Solution(
            solver=solver.name,
            penalty=penalty,
            scores={tried * solver.penalty_ratio: score for tried, score in scores.items()},
            numbers=problem.sample.numbers[result.sample_rows],
            outputs=to_logits(result.outputs) + offsets,
            targets=problem.sample.targets[result.sample_rows],
            streamed=Streamed(problem.sample, streamed.target_range) if streamed else None,
        )

    def _calibrate(
        self, problem: solvers.RidgeProblem, result: solvers.SolverResult, cached: bool
    ) -> OutputMap:
        """Return the map from the solver's outputs to logits. A regression gets the identity."""
        outputs, targets = result.outputs, problem.sample.targets[result.sample_rows]
        mean = problem.target_mean
        to_logits = OutputMap.around(mean, torch.ones_like(mean))
        if len(mean) == 1:
            return to_logits
        if self.equalize:
            to_logits = OutputMap.around(mean, fit_class_factors(outputs, targets, mean))
        to_logits = to_logits.times(fit_logit_scale(to_logits(outputs), targets))
        if self.matrix_scaling and not cached:
            log.warning(
                "matrix_scaling is not applied, because the one-pass solver keeps no features. To "
                "apply it, set the readout's solver to cached."
            )
        elif self.matrix_scaling:
            to_logits = matrix_scaling.refine(to_logits, problem, result)
        return to_logits

    def _takes_one_pass(self, linear: LinearMap, examples: Examples) -> bool:
        if self.solver != "auto":
            return self.solver == "one_pass"
        outputs, features = linear.weight.shape
        return one_pass.is_preferred(examples.count * (1 + examples.copies), features, outputs)

    def _check_class_weights(self, outputs: int) -> None:
        weights = self.class_weights
        require(
            weights is None or outputs > 1,
            "class_weights does not apply to a regression. Remove it.",
        )
        require(
            not isinstance(weights, list) or len(weights) == outputs,
            f"class_weights is {weights}, but there are {outputs} classes. "
            "Give one weight for each class.",
        )

    def _logit_offsets(self, class_frequencies: Tensor) -> Tensor:
        """Return the logarithms of the class weights. `balanced` gives an empty class weight 1."""
        if self.class_weights == "balanced":
            return -class_frequencies.where(class_frequencies > 0, 1).log()
        return class_frequencies.new_tensor(self.class_weights or 1.0).log()
