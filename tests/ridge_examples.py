"""Training sets for the ridge readout that are made from tensors, on one rank or several."""

import torch
import torch.nn.functional as F

from hebblightning.kernels import select
from hebblightning.readouts import LinearMap, Ridge
from hebblightning.readouts.base import Chunk
from hebblightning.readouts.ridge.group_weights import GroupWeight


class TensorExamples:
    """The `Examples` of a single process, made from tensors.

    With `mirrored`, the second half of the examples are the copies of the first half.
    """

    device = torch.device("cpu")
    backend = select(device)
    copies = 0

    def __init__(self, features, targets, mirrored=False):
        numbers = torch.arange(len(targets))
        if mirrored:
            numbers[len(targets) // 2 :] = -1
        self.examples = Chunk(features.half(), targets, numbers)
        self.shapes = [(1, features.shape[1])]
        self.count, self.images = len(numbers), int((numbers >= 0).sum())
        self.sources = torch.arange(self.count) % self.images

    def stream(self):
        return zip(self.held(), self.sources.split(70), strict=True)

    def held(self):
        return map(Chunk._make, zip(*(field.split(70) for field in self.examples), strict=True))

    def total(self, tensor):
        return tensor

    joined = total


class RankExamples(TensorExamples):
    """One rank's shard of some `TensorExamples`. The ranks are threads that meet at a barrier."""

    backend = select(TensorExamples.device, "torch")

    def __init__(self, whole, rank, barrier, mailbox):
        self.examples = Chunk(*(field[rank :: barrier.parties] for field in whole.examples))
        self.shapes, self.rank, self.barrier, self.mailbox = whole.shapes, rank, barrier, mailbox
        self.count, self.images = whole.count, whole.images
        self.sources = whole.sources[rank :: barrier.parties]

    def add_copies(self, copies):
        """Repeat the examples, as if they had been shifted without any effect."""
        features, targets, numbers = self.examples
        numbers = F.pad(numbers, (0, copies * len(numbers)), value=-1)
        self.examples = Chunk(
            features.repeat(1 + copies, 1), targets.repeat(1 + copies, 1), numbers
        )
        self.copies, self.sources = copies, self.sources.repeat(1 + copies)

    def gathered(self, tensor):
        self.mailbox[self.rank] = tensor.clone()
        self.barrier.wait()
        tensors = list(self.mailbox)
        self.barrier.wait()
        return tensors

    def total(self, tensor):
        return torch.stack(self.gathered(tensor)).sum(0)

    def joined(self, tensor):
        return torch.cat(self.gathered(tensor))


def fit_ridge(features, targets, mirrored=False, **options):
    """Fit a ridge readout, and return its `Solution` and a function that predicts."""
    linear = LinearMap(features.shape[1], targets.shape[1])
    examples = TensorExamples(features, targets, mirrored)
    solution = Ridge(**options).solve(linear, examples, [GroupWeight()])
    return solution, lambda rows: F.linear(rows, *linear.readout()).detach()
