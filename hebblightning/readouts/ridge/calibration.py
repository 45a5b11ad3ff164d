"""The factors that turn a ridge regression's outputs into calibrated logits."""

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

SCALES = [10 ** (3.5 * step / 99 - 1) for step in range(128)]
"""The factors to choose from: 0.1 to 3,000. The more classes, the smaller the outputs are."""
EXPONENTS = (0.0, 0.5, 1.0, 1.5)
"""The powers of the classes' noise that `fit_class_factors` chooses between."""
MIN_PREDICTIONS = 500
"""From fewer out-of-sample predictions, the noise of a class cannot be estimated well enough."""


class OutputMap(NamedTuple):
    """The map from (n, classes) outputs to `outputs @ matrix + bias`."""

    matrix: Tensor
    bias: Tensor

    @classmethod
    def around(cls, mean: Tensor, factors: Tensor) -> "OutputMap":
        """Return the map that multiplies each output's distance from its mean by a factor."""
        return cls(factors.diag(), mean - factors * mean)

    def __call__(self, outputs: Tensor) -> Tensor:
        return outputs @ self.matrix + self.bias

    def times(self, factor: float) -> "OutputMap":
        """Return this map with its result multiplied by a factor."""
        return OutputMap(factor * self.matrix, factor * self.bias)

    def then(self, other: "OutputMap") -> "OutputMap":
        """Return the map that applies this one and then the other."""
        return OutputMap(self.matrix @ other.matrix, other(self.bias))


def smoothed_loss(logits: Tensor, targets: Tensor) -> float:
    """Return the cross-entropy, with targets that are smoothed by Laplace's rule of succession.

    Otherwise a few examples that are all classified correctly would lead to probabilities of 1.
    """
    return float(F.cross_entropy(logits, targets, label_smoothing=2 / (len(logits) + 2)))


def fit_logit_scale(outputs: Tensor, targets: Tensor) -> float:
    """Return the factor on (n, classes) out-of-sample outputs that minimises the cross-entropy."""

    def loss(logit_scale: float) -> float:
        return smoothed_loss(logit_scale * outputs, targets)

    # The loss is convex, so the best factor is the first that the next one does not improve on.
    best = bisect_left(
        list(pairwise(SCALES)), True, key=lambda pair: loss(pair[1]) >= loss(pair[0])
    )
    return SCALES[best]


def fit_class_factors(outputs: Tensor, targets: Tensor, frequencies: Tensor) -> Tensor:
    """Return a factor for each class on the distance of its output from its mean.

    Least squares gives a distinctive class large outputs, and also large errors on the images of
    other classes, where it then wins too often. So each output is divided by a power of its noise:
    its standard deviation on the other classes' images. The power with the lowest cross-entropy is
    taken. That may be 0, as when the classes differ much in size.

    Args:
        outputs: The (n, classes) out-of-sample outputs.
        targets: The (n, classes) one-hot labels.
        frequencies: The (classes,) mean outputs.
    """
    if len(outputs) < MIN_PREDICTIONS:
        return torch.ones_like(frequencies)
    others = 1 - targets
    weights = others / others.sum(0).clamp_min(1)
    noise = (weights * (outputs - (weights * outputs).sum(0)).square()).sum(0).sqrt()
    relative = (noise / noise.median()).nan_to_num(1.0).clamp(1 / 3, 3)

    def loss(factors: Tensor) -> float:
        scaled = OutputMap.around(frequencies, factors)(outputs)
        return smoothed_loss(fit_logit_scale(scaled, targets) * scaled, targets)

    return min((relative**-exponent for exponent in EXPONENTS), key=loss)
