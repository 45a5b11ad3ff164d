"""The classifier's batches. Each rank has its own share of the images, and none is repeated."""

import functools
from collections import UserList
from typing import NamedTuple

import torch
from torch import Tensor

from hebblightning.data.images import ImageSet, send
from hebblightning.errors import require
from hebblightning.modules.base import Module, Steps

EVALUATION_BATCH = 64
"""Small enough that a batch's features stay in the CPU's cache."""


class Share(NamedTuple):
    """Every `ranks`-th image, from number `rank` on."""

    whole: ImageSet
    rank: int
    ranks: int
    device: torch.device

    @property
    def size(self) -> int:
        return len(range(self.rank, len(self.whole), self.ranks))

    def images(self, rows: Tensor) -> Tensor:
        return self.whole.images(rows * self.ranks + self.rank, self.device)

    def labels(self, rows: Tensor) -> Tensor:
        return send(self.whole.labels(rows * self.ranks + self.rank), self.device)


class Batch(NamedTuple):
    share: Share
    rows: Tensor

    def images(self) -> Tensor:
        return self.share.images(self.rows)

    def labels(self) -> Tensor:
        return self.share.labels(self.rows)


def in_order(share: Share, batch_size: int) -> UserList[Batch]:
    """As many batches on every rank, some perhaps empty. A list would count as many loaders."""
    count = -(-len(share.whole) // (share.ranks * min(batch_size, EVALUATION_BATCH)))
    return UserList(Batch(share, rows) for rows in torch.arange(share.size).tensor_split(count))


def shuffled(share: Share, batch_size: int, module: Module) -> Steps:
    """Batches of equal size, in an order that the module's seed and the epoch decide."""
    total = len(share.whole)
    require(total >= share.ranks, f"There are {total} images for {share.ranks} devices. Use fewer.")
    count = min(-(-total // batch_size), total // share.ranks)

    @functools.lru_cache(maxsize=1)
    def order(epoch: int) -> tuple[Tensor, ...]:
        generator = torch.Generator()
        generator.manual_seed((module._seed * 1_000_003 + epoch * 8191 + share.rank) % 2**32)
        return torch.randperm(share.size, generator=generator).tensor_split(count)

    return Steps(module, count, lambda epoch, step: Batch(share, order(epoch)[step]))
