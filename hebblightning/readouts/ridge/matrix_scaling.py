"""Matrix scaling: a logistic regression from a ridge regression's logits to better logits.

Its classes × classes weights need far more left-out predictions than a cross-validation provides.
So the left-out predictions of the other training images are estimated from their residuals. Shapes
are given for c classes.
"""

import logging

import torch
import torch.nn.functional as F
from torch import Tensor

from hebblightning.readouts.ridge.calibration import OutputMap, smoothed_loss
from hebblightning.readouts.ridge.exact import TINY
from hebblightning.readouts.ridge.solvers import RidgeProblem, SolverResult, concatenated

log = logging.getLogger(__name__)

MATRIX_PENALTY, BIAS_PENALTY = 100.0, 1.0
"""The factors on the parameters' summed squares, which are added to the summed cross-entropy."""
MIN_IMAGES = 1000
"""The logistic regression needs this many images, besides those that it is checked on."""
MAX_LOGITS = 20_000_000
"""If the training images have more logits than this, a random sample of the images is used."""
MAX_STEPS = 60


def refine(to_logits: OutputMap, problem: RidgeProblem, result: SolverResult) -> OutputMap:
    """Follow `to_logits` by matrix scaling, if that improves the left-out predictions of `result`.

    The images of those predictions take no part in the logistic regression. Every rank must call
    this.
    """
    if problem.images - len(result.outputs) < MIN_IMAGES:
        log.info(f"matrix_scaling is not applied, because {problem.images:,} images are too few.")
        return to_logits
    outputs, labels = estimate_left_out(problem, result)
    fitted = logistic_regression(to_logits(outputs).cpu(), labels.cpu())
    # Rounding differs between machines, so all ranks take the first one's fit.
    scaling = OutputMap(*(problem.examples.joined(part.to(outputs)[None])[0] for part in fitted))
    logits, targets = to_logits(result.outputs), problem.sample.targets[result.sample_rows]
    if smoothed_loss(scaling(logits), targets) < smoothed_loss(logits, targets):
        return to_logits.then(scaling)
    log.info("matrix_scaling is not applied, because it does not improve the left-out predictions.")
    return to_logits


def estimate_left_out(problem: RidgeProblem, result: SolverResult) -> tuple[Tensor, Tensor]:
    """Estimate the left-out outputs of the images that `result` has none for.

    An image's leave-one-out residual is its residual in the whole fit, over one minus its leverage.
    All images are taken to have the same leverage, which is measured on those that have both
    residuals. Every rank must call this.

    Returns:
        The (n, c) estimates of all ranks, and the images' (n,) labels.
    """
    examples, known = problem.examples, problem.sample.numbers[result.sample_rows]
    order = torch.randperm(examples.images, generator=torch.Generator().manual_seed(0))
    wanted = torch.cat([known, order[: MAX_LOGITS // len(result.weights)].to(known)])
    weights = problem.scaler(result.weights)
    bias = problem.target_mean - weights @ problem.feature_mean
    parts = [[weights.new_zeros(0, len(weights))] * 2 + [known[:0]]]
    for chunk in examples.held():
        if (rows := torch.isin(chunk.numbers, wanted)).any():
            outputs = examples.backend.linear(chunk.features, None, weights)[rows] + bias
            parts.append([chunk.targets[rows] - outputs, chunk.targets[rows], chunk.numbers[rows]])
    residuals, targets, numbers = map(examples.joined, concatenated(parts))
    is_known = torch.isin(numbers, known)
    left_out_residuals = problem.sample.targets[result.sample_rows] - result.outputs
    factor = left_out_residuals.norm() / residuals[is_known].norm().clamp_min(TINY)
    return (targets - factor * residuals)[~is_known], targets.argmax(1)[~is_known]


@torch.inference_mode(False)
@torch.enable_grad()
def logistic_regression(logits: Tensor, labels: Tensor) -> OutputMap:
    """Minimise the cross-entropy, with the matrix penalised towards a multiple of the identity."""
    count, classes = logits.shape
    mean, labels = logits.mean(0), labels.clone()  # autograd cannot save an inference tensor
    centred = logits - mean
    scale = logits.new_ones((), requires_grad=True)
    mixing = logits.new_zeros(classes, classes, requires_grad=True)
    bias = logits.new_zeros(classes, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [scale, mixing, bias], max_iter=MAX_STEPS, history_size=20, line_search_fn="strong_wolfe"
    )

    def matrix() -> Tensor:
        return scale * torch.eye(classes) + mixing

    def loss() -> Tensor:
        optimizer.zero_grad()
        penalty = MATRIX_PENALTY * mixing.square().sum() + BIAS_PENALTY * bias.square().sum()
        scaled = torch.addmm(mean + bias, centred, matrix())
        total = F.cross_entropy(scaled, labels) + penalty / count
        total.backward()
        return total

    optimizer.step(loss)
    return OutputMap(matrix().detach(), (mean + bias - mean @ matrix()).detach())
