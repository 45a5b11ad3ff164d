"""Choosing the settings that are left to `auto`, by a ridge regression's leave-one-out error.

The settings are chosen one after another, on a sample of the training images.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from torch import Tensor

from hebblightning.readouts.ridge.exact import Dual, unexplained
from hebblightning.readouts.ridge.group_weights import Grams, GroupWeight, Shapes
from hebblightning.results import AutoChoice
from hebblightning.views import SQUARE_ONLY, Average

SAMPLE_SIZE = 1000
MIN_GAIN = 0.005
"""An option must be ahead by this `_relative_lead`. Smaller gains are likely to be noise."""
PROMISING = 0.03
"""More views are tried only while the best so far leads the latest ones by at most this much."""
LARGE_SET, HANDICAP = 4, 0.05
"""On a set of over `LARGE_SET` times the sample, views beyond a mirror need this further lead.

They help a sample more than they help the whole set, and each view is a pass over that set.
"""
OPTIONS: dict[str, dict[Average | float, str]] = {
    "views": {
        False: "as it is",
        True: "mirrored",
        "max": "mirrored, the stronger",
        "flips": "flipped both ways",
        "turns": "turned",
        "all": "turned and flipped",
        "tilts": "tilted",
    },
    "pooling": {0.0: "whole picture", 0.3: "both", 1.0: "grid"},
    "layers": {0.0: "the last", 0.25: "mainly the last", 1.0: "all alike"},
    "tones": {0.0: "left out", 0.15: "a little", 0.5: "much"},
}
"""For each field of `Candidate`, the values to try and their released names in results.json."""


@dataclass(frozen=True)
class Candidate:
    """One value for each setting. The defaults are where the search starts."""

    views: Average = False
    pooling: float = 0.3  # the `GroupWeight.spatial` of each block
    layers: float = 0.25  # the `GroupWeight.variance` of each block but the last
    tones: float = 0.15  # the `GroupWeight.variance` of the colour histogram


@dataclass(frozen=True)
class SearchSpace:
    """Which settings are left to `auto`."""

    views: bool
    blocks: Sequence[bool]  # for each block that is read, whether its weights are chosen
    histogram: bool

    def settings(self) -> list[str]:
        """Return the fields of `Candidate` to choose, in order."""
        searched = {
            "views": self.views,
            "pooling": any(self.blocks),
            "layers": any(self.blocks[:-1]),
            "tones": self.histogram,
        }
        return [name for name in OPTIONS if searched[name]]

    def group_weights(self, candidate: Candidate, groups: int) -> list[GroupWeight]:
        """Return the weight of each block's features, and then of any colour histogram's."""
        variances = [candidate.layers] * (len(self.blocks) - 1) + [1.0]
        weights = [
            GroupWeight(variance, candidate.pooling) if searched else GroupWeight()
            for variance, searched in zip(variances, self.blocks, strict=True)
        ]
        return [*weights, GroupWeight(candidate.tones, weights[-1].spatial)][:groups]


@dataclass(frozen=True)
class SearchData:
    """The sample on which candidates are compared."""

    features: Callable[[Average], Tensor]  # its (n, d) features, combined over the given views
    targets: Tensor
    shapes: Shapes
    penalties: Sequence[float]
    square: bool  # only square images can be rotated
    training_images: int  # the size of the whole training set

    @property
    def is_large(self) -> bool:
        """Whether the training set has over `LARGE_SET` times as many images as the sample."""
        return self.training_images > LARGE_SET * len(self.targets)


def choose(
    space: SearchSpace, start: Candidate, data: SearchData
) -> tuple[Candidate, list[AutoChoice]]:
    """Return the best candidate, and for each setting the error of every option that was tried."""

    @cache
    def grams(views: Average) -> Grams:
        return Grams(data.features(views), data.shapes)

    @cache
    def error(candidate: Candidate) -> float:
        gram = grams(candidate.views)(space.group_weights(candidate, len(data.shapes)))
        fit = Dual(gram, data.targets)
        return min(unexplained(fit, penalty) for penalty in data.penalties)

    def cost(candidate: Candidate) -> float:
        handicap = HANDICAP if data.is_large and not isinstance(candidate.views, bool) else 0
        return error(candidate) + handicap * _at_stake(error(candidate))

    best, choices = start, []
    for setting in space.settings():
        tried = _candidates(setting, best, cost, data)
        leader = min(tried.values(), key=cost)
        best = leader if _relative_lead(cost(leader), cost(best)) > MIN_GAIN else best
        chosen = OPTIONS[setting][getattr(best, setting)]
        errors = {name: round(error(candidate), 4) for name, candidate in tried.items()}
        choices.append(AutoChoice(question=setting, chosen=chosen, scores=errors))
    return best, choices


def _at_stake(error: float) -> float:
    """Return the amount that differences in this error are measured against.

    That is usually the error itself. If a sample explains so little of the labels' variance that
    all errors are near 1, it is twice the explained part.
    """
    return max(min(error, 2 * abs(1 - error)), 1e-3)


def _relative_lead(error: float, other: float) -> float:
    """Return how much lower `error` is than `other`, as a fraction of what is at stake."""
    return (other - error) / _at_stake(other)


def _candidates(
    setting: str, start: Candidate, error: Callable[[Candidate], float], data: SearchData
) -> dict[str, Candidate]:
    """Vary one setting."""
    options = OPTIONS[setting]

    def varied(value: Average | float) -> Candidate:
        return replace(start, **{setting: value})  # type: ignore[arg-type]

    values: Iterable[Average | float] = options
    if setting == "views":
        values = _views_to_try(lambda views: error(varied(views)), data)
    return {options[value]: varied(value) for value in values}


def _views_to_try(error: Callable[[Average], float], data: SearchData) -> list[Average]:
    """Return the views that are worth scoring, given the errors of the earlier ones."""
    tried: list[Average] = [False, True, "max"]
    costly: list[Average] = ["flips", "turns", "all"]
    for views in costly:  # Many views are skipped if fewer did not help.
        if views in SQUARE_ONLY and not data.square:
            break
        errors = list(map(error, tried))
        latest = errors[-1] if views == "turns" else min(errors[-2:])
        if _relative_lead(min(errors), latest) > PROMISING:
            break
        tried.append(views)
    # Tilts are for large sets of images that must stay upright, such as digits.
    return [*tried, "tilts"] if data.is_large and min(tried, key=error) is False else tried
