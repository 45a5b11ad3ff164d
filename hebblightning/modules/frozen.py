"""The feature caches of one fit, within one budget."""

import hashlib

from hebblightning.data import cache
from hebblightning.kernels.plain import Backend
from hebblightning.modules.batches import Share
from hebblightning.network import Network


class FrozenFeatures:
    """The budgets are for a machine, and its `processes` divide them. Who asks first gets RAM."""

    def __init__(
        self,
        network: Network,
        backend: Backend,
        memory_gb: float | None,
        disk_gb: float | None,
        processes: int,
    ) -> None:
        self.network, self.backend = network, backend
        self.memory = cache.memory_budget(memory_gb, processes)
        self.disk = None if disk_gb is None else disk_gb * 1e9 / processes
        self.caches: dict[str, cache.FeatureCache] = {}

    def _fingerprint(self) -> str:
        """Of everything but the images that decides the features."""
        tensors, entries = self.network.bank()._pack()
        encodings = [block.encoding for block in self.network.blocks]
        digest = hashlib.sha256(repr((entries, encodings, self.backend.name)).encode())
        for tensor in tensors.values():
            digest.update(tensor.numpy().data)
        return digest.hexdigest()

    def _compute(self, share: Share) -> cache.FeatureCache:
        network, backend = self.network, self.backend
        return cache.FeatureCache(
            lambda rows: network.features(share.images(rows), backend),
            share.size,
            sum(network.widths),
            self.memory,
            self.disk,
            share.device,
        )

    def of(self, share: Share) -> cache.FeatureCache:
        key = share.whole.fingerprint
        if key not in self.caches:
            made = cache.shared(self._fingerprint(), key, lambda: self._compute(share))
            self.caches[key] = made
            self.memory -= made.size * (made.place == "memory")
            if self.disk is not None and made.place == "disk":
                self.disk -= made.size
        return self.caches[key]
