"""The training set's features, as a readout gets them, and the logits of a training batch.

The frozen features of stored images are computed once for a whole fit. Those of any other loader
are computed at every step, so that its augmentation stays random.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
import torch.nn.functional as F
from lightning.pytorch.utilities.data import sized_len
from torch import Tensor

from hebblightning.data.loaders import IndexBatch, Shard
from hebblightning.errors import require
from hebblightning.inputs import MAX_BATCH, images_per_batch
from hebblightning.kernels.plain import Backend
from hebblightning.modules.batch_edits import was_edited
from hebblightning.modules.classifier import rounding
from hebblightning.modules.classifier.labels import checked_labels
from hebblightning.modules.classifier.module_network import ModuleNetwork
from hebblightning.modules.classifier.shifts import Shifts
from hebblightning.modules.data_source import DataSource, StoredSource
from hebblightning.network import Network, linear
from hebblightning.readouts import cache
from hebblightning.readouts.base import Chunk
from hebblightning.support import console
from hebblightning.support.devices import from_all, send
from hebblightning.support.float64 import send_images, send_labels
from hebblightning.views import Average

CHUNK_VALUES, MIN_CHUNK_ROWS = 2**23, 512
"""The size of the chunks that `held` yields. A solver reads and writes all its weights for each."""
CHUNK_BYTES = 2**26
"""Their size if the features are bytes, which the solver passes over in far less time."""


class TrainingFeatures(ABC):
    """Implements the readouts' `Examples` for one fit.

    Args:
        network: Computes the features.
        backend: The kernels to compute them with.
        source: The training data.
        memory_gb: RAM for cached features on each machine. By default, a part of what is free.
        disk_gb: Disk space for those that exceed it. By default, all that is free.
        average_views: Whether features are averaged over the network's views in training too.
            With `mirror_average="max"`, their maximum is always taken.
        preprocess: What a subclass's `forward` does to images before the network gets them.
        shifts: The shifted copies that are asked for. By default, none.
        takes_bytes: Whether `held` may give very many features as uint8 multiples of `steps`.
        prefers_bytes: Whether it does so to save time too, and not only to save memory.
    """

    def __init__(
        self,
        network: Network,
        backend: Backend,
        source: DataSource,
        memory_gb: float | None,
        disk_gb: float | None,
        average_views: bool,
        preprocess: Callable[[Tensor], Tensor] | None = None,
        shifts: Shifts | None = None,
        takes_bytes: bool = False,
        prefers_bytes: bool = False,
    ) -> None:
        self.preprocess = preprocess or (lambda images: images)
        # A fingerprint cannot cover a user's code.
        self._shareable = not preprocess and not isinstance(network, ModuleNetwork)
        self.network, self.backend, self.source = network, backend, source
        self.shapes, self.device, self.average_views = network.shapes, source.device, average_views
        processes = source.trainer.num_devices
        self.memory_left = cache.memory_budget(memory_gb, processes)
        self.disk_left = None if disk_gb is None else disk_gb * 1e9 / processes
        self.caches: dict[str, cache.FeatureCache] = {}
        self.measured: Chunk | None = None  # if no features are cached, a sample that stands in
        self.shifts = shifts or Shifts()
        width = sum(network.widths)
        self._max_rounding_error: float | None = None
        if takes_bytes and self._shareable and isinstance(source, StoredSource):
            values = (1 + self.shifts.copies) * self.count * width
            fits = self.shifts.fit(self.count, width, 2)
            self._max_rounding_error = rounding.allowed_error(values, fits, prefers_bytes)
        if self.shifts.copies:
            value_bytes = 2 if self._max_rounding_error is None else 1
            self.shifts = self.shifts.limited(self.count, width, value_bytes)

    @cached_property
    def steps(self) -> Tensor | None:
        """If the training set's features are cached as bytes, the real value of 1 in each column.

        Every rank finds the same steps. They depend on the views, which must be chosen first.
        """
        if self._max_rounding_error is None:
            return None
        assert isinstance(self.source, StoredSource)
        sample = self.source.shard.dataset.sample(rounding.SAMPLE_SIZE)
        features = self.compute(sample.images(torch.arange(len(sample)), self.device))
        return rounding.choose_steps(features, self.network.widths, self._max_rounding_error)

    @property
    @abstractmethod
    def images(self) -> int:
        """See `Examples.images`."""

    @property
    def count(self) -> int:
        """See `Examples.count`."""
        return self.images

    @property
    def copies(self) -> int:
        """See `Examples.copies`."""
        return self.shifts.copies

    @abstractmethod
    def batches(self, count: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """See `Examples.batches`."""

    @abstractmethod
    def held(self) -> Iterator[Chunk]:
        """See `Examples.held`."""

    @abstractmethod
    def _pass(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield batches of this rank's images, with their targets and indices in the whole set."""

    def stream(self) -> Iterator[tuple[Chunk, Tensor]]:
        """See `Examples.stream`."""
        for images, targets, indices in self._pass():
            sources, numbers = (send(part, self.device) for part in self._numbers(indices))
            yield Chunk(self.compute(images).half(), targets, numbers), sources
            for copy in range(self.copies):
                features = self.compute(self.shifts.apply(images, indices, copy)).half()
                yield Chunk(features, targets, torch.full_like(numbers, -1)), sources

    def _numbers(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the images behind these indices into the whole set, and their `Chunk.numbers`."""
        return indices, indices

    def measured_logits(self) -> tuple[Tensor, Tensor]:
        """Return the logits and the labels of the `measured` sample, which all ranks have."""
        assert self.measured is not None
        (features, targets, _), (weight, bias) = self.measured, self.network.readout()
        labels = targets
        if not (task := self.network.task).classes:
            scores = targets[:, 0].cpu().double() if task.needs_float64 else targets[:, 0]
            labels = scores * task.std + task.mean
        return linear(features, None, weight, self.backend) + bias, labels

    @abstractmethod
    def storage(self) -> str:
        """Return where the training set's features are kept: memory, disk or recomputed."""

    @abstractmethod
    def reuse(self, features: Tensor) -> None:
        """Keep the features of a sample, if that sample was the whole training set."""

    def joined(self, tensor: Tensor) -> Tensor:
        """See `Examples.joined`."""
        world_size = self.source.trainer.world_size
        if world_size == 1:
            return tensor
        return torch.cat(from_all(tensor.cpu(), world_size)).to(self.device)

    def total(self, tensor: Tensor) -> Tensor:
        """See `Examples.total`."""
        return self.source.trainer.strategy.reduce(tensor, reduce_op="sum")

    @property
    def frozen(self) -> bool:
        return not any(parameter.requires_grad for parameter in self.network.backbone.parameters())

    @property
    def average(self) -> Average:
        """The views that training features are combined over."""
        average = self.network.mirror_average
        return average if self.average_views or average == "max" else False

    @torch.no_grad()
    def compute(self, images: Tensor) -> Tensor:
        parts = images.split(images_per_batch(images.shape[1:], cache.CHUNK_ITEMS))
        features = [
            self.network.features(self.preprocess(p), self.backend, self.average) for p in parts
        ]
        return features[0] if len(features) == 1 else torch.cat(features)

    def regression_targets(self, labels: Tensor) -> Tensor:
        """Convert labels to (n, outputs) targets: one-hot rows, or standard scores."""
        task, labels = self.network.task, checked_labels(labels, self.network)
        if not task.classes:
            targets = task.standardize(labels)[:, None]
        else:
            targets = labels if labels.dim() > 1 else F.one_hot(labels, task.outputs)
        return send(targets.float(), self.device)

    @torch.compiler.disable
    def logits(self, batch: object) -> Tensor:
        """Compute the logits of a training or validation batch, from the cache if possible."""
        cacheable = self.frozen and self.measured is None
        if not (isinstance(batch, IndexBatch) and cacheable) or was_edited(batch, batch, False):
            return self.network.logits(self.source.read(batch).images, self.backend, self.average)
        (weight, bias), cached = self.network.readout(), self.cache_of(batch.shard)
        cached.expect(batch.next_indices)
        if self.steps is not None:
            weight = weight * self.steps
        return linear(*cached.rows(batch.indices), weight, self.backend) + bias

    def cache_of(self, shard: Shard, known: Tensor | None = None) -> cache.FeatureCache:
        """Return the cached features of stored images, computing them unless they are `known`.

        Memory goes to the sets in the order in which they ask, so to the training set first.
        """

        def compute(indices: Tensor) -> Tensor:
            return self.compute(shard.images(indices)) if known is None else known[indices].half()

        return self._cache(shard.dataset.fingerprint, shard, len(shard), compute)

    def _cache(
        self, key: str, shard: Shard, count: int, compute: Callable[[Tensor], Tensor]
    ) -> cache.FeatureCache:
        """Return the cache that `key` names. If there is none, fill one with `count` rows."""
        if (steps := self.steps) is not None:
            key += f" in steps of {steps.unique_consecutive().tolist()}"
        rounder = None if steps is None else rounding.Rounder(steps, self.backend)

        def stored(indices: Tensor) -> Tensor:
            return compute(indices) if rounder is None else rounder(compute(indices))

        def fill() -> cache.FeatureCache:
            width, dtype = sum(self.network.widths), torch.float16 if steps is None else torch.uint8
            limit = images_per_batch(shard.dataset.shape, cache.CHUNK_ITEMS)
            return cache.FeatureCache(
                stored, count, width, self.memory_left, self.disk_left, shard.device, limit, dtype
            )

        if key not in self.caches:
            with self.backend.constant_filters():
                made = cache.shared(self._fingerprint(), key, fill) if self._shareable else fill()
            self.caches[key] = made
            self.memory_left -= made.held
            if self.disk_left is not None and made.place == "disk":
                self.disk_left -= made.size
        return self.caches[key]

    def _fingerprint(self) -> str:
        """Hash everything but the images that the features depend on."""
        backbone, histogram = self.network.backbone, self.network.color_histogram
        settings = backbone.to_config(), self.average, self.backend.name
        digest = hashlib.sha256(repr(settings).encode())
        for tensor in [*backbone.parameters(), *(histogram.parameters() if histogram else ())]:
            digest.update(tensor.detach().cpu().float().contiguous().numpy().data)
        return digest.hexdigest()


class StoredFeatures(TrainingFeatures):
    """The features of stored images, read from their cache."""

    source: StoredSource

    def batches(self, count: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """A sample of `count` is spread evenly over the images."""
        shard = self.source.shard
        step = max(len(shard) // count, 1) if count else 1
        for indices in torch.arange(0, len(shard), step).split(MAX_BATCH):
            features = self.cache_of(shard).read(indices, self.device)
            yield features if self.steps is None else features * self.steps, shard.labels(indices)

    @property
    def count(self) -> int:
        return len(self.source.shard.dataset)

    @property
    def images(self) -> int:
        return len(self.source.shard.dataset.rows)

    def _numbers(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        return indices % self.images, indices.where(indices < self.images, -1)

    def _pass(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        shard = self.source.shard
        size = images_per_batch(shard.dataset.shape, cache.CHUNK_ITEMS)
        for indices in console.track(torch.arange(len(shard)).split(size), "Computing features"):
            targets = self.regression_targets(shard.labels(indices))
            yield shard.images(indices), targets, shard.dataset_indices(indices)

    def held(self) -> Iterator[Chunk]:
        shard = self.source.shard
        values = CHUNK_VALUES if self.steps is None else CHUNK_BYTES
        size = max(values // sum(self.network.widths), MIN_CHUNK_ROWS)
        for shifted, cached in enumerate(self._training_caches()):
            all_rows = torch.arange(cached.count)
            indices = all_rows % len(shard)
            _, numbers = self._numbers(shard.dataset_indices(indices))
            numbers = send(torch.full_like(numbers, -1) if shifted else numbers, self.device)
            columns = all_rows, shard.labels(indices), numbers
            for rows, labels, own in zip(*(each.split(size) for each in columns), strict=True):
                features = cached.read_consecutive(rows).to(self.device)
                yield Chunk(features, self.regression_targets(labels), own)

    def _training_caches(self) -> list[cache.FeatureCache]:
        """Return the cache of the training images, and then that of any shifted copies."""
        shard = self.source.shard

        def compute(rows: Tensor) -> Tensor:
            indices, copy = rows % len(shard), rows // len(shard)
            numbers = shard.dataset_indices(indices)
            return self.compute(self.shifts.apply(shard.images(indices), numbers, copy))

        caches = [self.cache_of(shard)]
        if self.copies:
            key = f"{shard.dataset.fingerprint} {self.shifts}"
            caches.append(self._cache(key, shard, self.copies * len(shard), compute))
        return caches

    def storage(self) -> str:
        places = [cached.place for cached in self._training_caches()]
        return max(places, key=["memory", "disk", "recomputed"].index)

    def reuse(self, features: Tensor) -> None:
        if len(features) == len(self.source.shard):
            self.cache_of(self.source.shard, known=features)


class LoaderFeatures(TrainingFeatures):
    """The features of any other loader's batches."""

    def batches(self, count: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """A sample of `count` is the loader's first batches."""
        source, seen = self.source, 0
        for batch in source.batches() if count else source.full_pass("Computing features"):
            features = self.compute(send_images(batch.images, self.device))
            yield features.float(), send_labels(batch.targets, self.device)
            seen += len(features)
            if count and seen >= count:
                return

    @cached_property
    def images(self) -> int:
        """The length of the loader's sampler. Without one, a pass over the loader counts."""
        loader = self.source.loader
        sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
        own = sized_len(sampler) or sum(len(b.pixels) for b in self.source.full_pass("Counting"))
        return sum(from_all(own, self.source.trainer.world_size))

    def held(self) -> Iterator[Chunk]:
        return iter(self._kept_pass)

    def _pass(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        trainer, seen = self.source.trainer, 0
        for batch in self.source.full_pass("Computing features"):
            images = send_images(batch.images, self.device)
            # This is how a DistributedSampler deals out the images.
            indices = (seen + torch.arange(len(images))) * trainer.world_size + trainer.global_rank
            yield images, self.regression_targets(send_labels(batch.targets, self.device)), indices
            seen += len(images)

    @cached_property
    def _kept_pass(self) -> list[Chunk]:
        """The loader may shuffle and augment, so one pass over it is kept in memory."""
        found, size, versions = [], 0, 1 + self.copies
        for chunk, _ in self.stream():
            found.append(chunk)
            size += chunk.features.nbytes
            require(size <= self.memory_left, "The loader's features do not fit. Raise memory_gb.")
        trainer, originals = self.source.trainer, found[::versions]
        sizes = [len(chunk.targets) for chunk in originals]
        first = sum(from_all(sum(sizes), trainer.world_size)[: trainer.global_rank])
        numbers = torch.arange(first, first + sum(sizes), device=self.device).split(sizes)
        numbered = [c._replace(numbers=own) for c, own in zip(originals, numbers, strict=True)]
        return numbered + [chunk for copy in range(1, versions) for chunk in found[copy::versions]]

    def storage(self) -> str:
        return "recomputed"

    def reuse(self, features: Tensor) -> None:
        """A loader's next pass may differ from the sample, so nothing is kept."""


def features_class(source: DataSource) -> type[StoredFeatures | LoaderFeatures]:
    return StoredFeatures if isinstance(source, StoredSource) else LoaderFeatures
