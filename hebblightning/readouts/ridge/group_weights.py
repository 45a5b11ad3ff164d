"""Scaling of each group of features by its `GroupWeight`, before a ridge regression.

A group is split into two orthogonal parts, which are scaled separately: its mean over the pooling
cells, and each cell's deviation from that mean.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from hebblightning.readouts.base import GroupWeight
from hebblightning.readouts.ridge import products
from hebblightning.readouts.ridge.exact import TINY

Shapes = Sequence[tuple[int, int]]
"""The (pooling cells, channels) of each group of features."""
BLOCK_ROWS = 64
"""A large sample is processed this many rows at a time, which needs little temporary memory."""


def _split_groups(features: Tensor, shapes: Shapes) -> list[tuple[Tensor, Tensor]]:
    """Return each group's (n, 1, channels) mean over cells and (n, cells, channels) deviations."""
    widths = [cells * channels for cells, channels in shapes]
    parts = []
    for columns, shape in zip(features.split(widths, 1), shapes, strict=True):
        group = columns.unflatten(1, shape)
        mean = group.mean(1, keepdim=True)
        parts.append((mean, group - mean))
    return parts


def _variance_factors(
    weight: GroupWeight, mean_variance: float, deviation_variance: float
) -> tuple[float, float]:
    """Return the factors on the variances of a group's two parts that give it its weight."""
    variance = mean_variance + weight.spatial * deviation_variance
    factor = weight.variance / variance if variance > TINY else 0.0
    return factor, factor * weight.spatial


class GroupScaler:
    """The linear map that scales each group of centred features according to its weight.

    The map is symmetric. Applied to weights that were fitted on scaled features, it therefore
    gives the equivalent weights on the original features.

    Args:
        sample: Centred (n, d) features, from which each group's variance is estimated.
        shapes: The shape of each group.
        group_weights: The weight of each group.
    """

    def __init__(
        self, sample: Tensor, shapes: Shapes, group_weights: Sequence[GroupWeight]
    ) -> None:
        self.shapes = shapes
        self.scales: list[tuple[float, float]] = []
        squares = [
            part.square().sum()
            for rows in sample.split(BLOCK_ROWS)
            for group in _split_groups(rows, shapes)
            for part in group
        ]
        variances = (torch.stack(squares).view(-1, len(shapes), 2).sum(0) / len(sample)).tolist()
        groups = zip(shapes, variances, group_weights, strict=True)
        for (cells, _), (of_mean, of_rest), weight in groups:
            mean_factor, deviation_factor = _variance_factors(weight, cells * of_mean, of_rest)
            self.scales.append((mean_factor**0.5, deviation_factor**0.5))

    def __call__(self, rows: Tensor) -> Tensor:
        """Scale (n, d) features or (c, d) weights."""
        scaled, start = torch.empty_like(rows), 0
        for shape, (mean_scale, deviation_scale) in zip(self.shapes, self.scales, strict=True):
            columns = slice(start, start := start + shape[0] * shape[1])
            group, out = (part[:, columns].unflatten(1, shape) for part in (rows, scaled))
            torch.mul(group, deviation_scale, out=out)
            if mean_scale != deviation_scale:
                out.add_(group.mean(1, keepdim=True), alpha=mean_scale - deviation_scale)
        return scaled


class Grams:
    """The Gram matrices of each group's two parts, for trying many group weights cheaply.

    Args:
        features: The (n, d) features, which need not be centred.
        shapes: The shape of each group.
    """

    def __init__(self, features: Tensor, shapes: Shapes) -> None:
        self.parts = [
            (deviations.shape[1] * _gram(mean), _gram(deviations))
            for mean, deviations in _split_groups(features - features.mean(0), shapes)
        ]

    def __call__(self, group_weights: Sequence[GroupWeight]) -> Tensor:
        """Return the (n, n) Gram matrix of the features that `GroupScaler` would give, over n."""
        gram = torch.zeros_like(self.parts[0][0])
        for (mean_gram, deviation_gram), weight in zip(self.parts, group_weights, strict=True):
            mean_factor, deviation_factor = _variance_factors(
                weight, float(mean_gram.trace()), float(deviation_gram.trace())
            )
            gram += mean_factor * mean_gram + deviation_factor * deviation_gram
        return gram


def _gram(values: Tensor) -> Tensor:
    return products.gram(values.flatten(1))
