"""A sample of the training images, for what must be decided before features are cached."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from hebblightning.inputs import images_per_batch
from hebblightning.modules.classifier.features import TrainingFeatures
from hebblightning.readouts.cache import items_per_chunk
from hebblightning.support import console
from hebblightning.views import VIEWS, Average, View, combine

MAX_VALUES = 2**27
"""Of large images fewer are taken, so that the sample has at most this many pixel values."""


class TrainingSample:
    """About `count` training images, divided among the ranks.

    Attributes:
        targets: The regression targets of all ranks' images.
    """

    def __init__(self, features: TrainingFeatures, count: int) -> None:
        self.network, self.backend, source = features.network, features.backend, features.source
        self._preprocess = features.preprocess
        count = min(count, MAX_VALUES // math.prod(self.network.image_shape))
        self._read, labels = source.sample(math.ceil(count / source.trainer.world_size))
        self._count = len(labels)
        self.targets = features.joined(features.regression_targets(labels))
        self._features: dict[View, Tensor] = {}

    @torch.no_grad()
    def map(self, compute: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply a function to this rank's images in batches, and concatenate the results."""
        most = items_per_chunk(sum(self.network.widths))
        batches = torch.arange(self._count).split(images_per_batch(self.network.image_shape, most))
        progress = console.track(batches, "Choosing settings")
        return torch.cat([compute(self._preprocess(self._read(batch))) for batch in progress])

    def features(self, average: Average) -> Tensor:
        """Return this rank's features, combined over views. Each view is computed only once."""
        return combine([self._features_of(view).float() for view in VIEWS[average]], average)

    def _features_of(self, view: View) -> Tensor:
        if view not in self._features:
            self._features[view] = self.map(
                lambda images: self.network.features(view.of(images), self.backend).half()
            )
        return self._features[view]
