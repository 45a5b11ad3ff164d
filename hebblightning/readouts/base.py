"""The `Readout` base class, and the types that a readout receives and returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from hebblightning.errors import InputError
from hebblightning.kernels.plain import Backend
from hebblightning.readouts.linear import LinearMap


class Chunk(NamedTuple):
    """Consecutive training examples, in the form in which they are cached.

    Attributes:
        features: The (n, features) features, in float16. The built-in `Ridge` gets uint8
            multiples of a step instead, if the features are too many to cache in float16.
        targets: The (n, outputs) targets: one-hot labels, or a regression's standardised values.
        numbers: The (n,) index of each image in the whole training set, across all processes.
            It is -1 for a mirrored or shifted copy of an image.
    """

    features: Tensor
    targets: Tensor
    numbers: Tensor


class Examples(Protocol):
    """The features and labels of this process's shard of the training set.

    The classifier passes one to `Readout.prepare`. With several processes, combine the shards'
    statistics with `total` or `joined`.

    Example:
        ```python
        feature_sum = examples.total(sum(features.sum(0) for features, _ in examples.batches()))
        ```
    """

    @property
    def device(self) -> torch.device:
        """The device of all tensors that the methods return."""

    @property
    def backend(self) -> Backend:
        """The kernels that the classifier uses on that device."""

    @property
    def shapes(self) -> Sequence[tuple[int, int]]:
        """The (pooling cells, channels) of each group of features, in order of concatenation.

        A group is the pooled output of one block of filters, or the colour histogram.
        """

    @property
    def images(self) -> int:
        """The number of training images on all processes. A plain loader may yield a few less."""

    @property
    def count(self) -> int:
        """The number of those images and of their mirrored copies, without shifted copies."""

    @property
    def copies(self) -> int:
        """How many shifted copies of each example `held` yields. See `Classifier`'s `shifts`."""

    def batches(self, count: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield batches of (n, features) float32 features and (n,) labels.

        Args:
            count: Yield only a sample of about this many examples. By default, yield all.
        """

    def held(self) -> Iterator[Chunk]:
        """Yield all examples from the cache. Every call yields the same values in the same order.

        The next chunk may overwrite the previous one, so copy whatever you keep.

        If the training set has mirrored copies, they follow all the images in the same order, and
        process r of R holds examples r, r + R, r + 2R, and so on. Shifted copies come last: a first
        copy of each of the process's examples in the same order, then a second, and so on.
        """

    def stream(self) -> Iterator[tuple[Chunk, Tensor]]:
        """Compute and yield the examples of `held` in any order, without caching them.

        Each chunk comes with the (n,) number of the image that each example is, or is a copy of.
        """

    def joined(self, tensor: Tensor) -> Tensor:
        """Concatenate a tensor's rows from all processes. Every process must call this."""

    def total(self, tensor: Tensor) -> Tensor:
        """Sum a tensor over all processes. Every process must call this."""


@dataclass(frozen=True)
class GroupWeight:
    """How much a group of features counts in a ridge regression, whatever its scale and width.

    Attributes:
        variance: The total variance to which the group is scaled. Only its ratio to that of the
            other groups matters.
        spatial: A factor on the variance between the group's pooling cells. With 1 the cells are
            used as they are, and with 0 only their mean over the image is used.
    """

    variance: float = 1.0
    spatial: float = 1.0


class Streamed(NamedTuple):
    """What a readout has kept of examples that it read from `Examples.stream`."""

    sample: Chunk  # of all processes' images
    target_range: list[float]  # the lowest and the highest of all targets


class Solution(NamedTuple):
    """The diagnostics of a closed-form fit.

    Attributes:
        solver: The name of the solver that was used: `dual`, `primal`, `iterative` or
            `one_pass`.
        penalty: The ridge penalty of the fit.
        scores: For each penalty that was tried, the leave-one-out squared error as a fraction of
            the targets' variance. The last two solvers compute it on a sample alone.
        numbers: The (m,) indices of the training images that have an out-of-sample prediction.
        outputs: The (m, outputs) predictions for those images, each from a fit without the image
            or its copies, but with at least about 90% of the training set.
        targets: The (m, outputs) targets of those images.
        streamed: What was kept of the examples, if their features were not cached.
    """

    solver: str
    penalty: float
    scores: dict[float, float]
    numbers: Tensor
    outputs: Tensor
    targets: Tensor
    streamed: Streamed | None = None


class Readout(ABC):
    """A method of fitting the classifier's linear layer.

    A subclass must implement `optimizer`. It may also override `prepare` to compute statistics of
    the features before training, and `adjust` to change the gradients before each step.

    Example:
        ```python
        class Momentum(Readout):
            def optimizer(self, linear, filters):
                parameters = [linear.weight, linear.bias, *filters]
                return torch.optim.SGD(parameters, lr=0.1, momentum=0.9)


        classifier = Classifier(bank, readout=Momentum())
        ```
    """

    frozen_only: ClassVar[bool] = False
    """Whether the readout requires frozen filters, so that the features do not change."""
    centres: ClassVar[bool] = False
    """Whether the readout calls `LinearMap.centre`, so that the layer needs a `mean` parameter."""
    closed_form: ClassVar[bool] = False
    """Whether `solve` sets the final weights. One epoch then runs only to measure the error."""
    penalties: Sequence[float] = ()
    """The ridge penalties that `solve` chooses between. Empty if the readout has none."""

    @abstractmethod
    def optimizer(
        self, linear: LinearMap, filters: Sequence[nn.Parameter]
    ) -> torch.optim.Optimizer:
        """Return the optimizer for the linear layer and any trainable filters.

        If the classifier has a `learning_rate`, it replaces that of the first parameter group.

        Args:
            linear: The layer to fit.
            filters: The parameters of the filters that are trained end to end. Empty if the
                filters are frozen.
        """

    def prepare(self, linear: LinearMap, examples: Examples) -> None:  # noqa: B027
        """Inspect the training set before the first step. By default, do nothing.

        It is called only if the filters are frozen, and is called again when a fit resumes.
        """

    def solve(
        self, linear: LinearMap, examples: Examples, group_weights: Sequence[GroupWeight]
    ) -> Solution | None:
        """Set the weights in closed form. By default, only call `prepare` and return None.

        Args:
            linear: The layer to fit.
            examples: This process's shard of the training set.
            group_weights: How much each group in `examples.shapes` should count.

        Returns:
            The diagnostics of the fit, or None if the readout is trained by gradient steps.
        """
        self.prepare(linear, examples)
        return None

    def adjust(self, linear: LinearMap) -> None:  # noqa: B027
        """Change the gradients in place before each optimizer step. By default, do nothing."""


class Absent(Readout):
    """A placeholder for a user's own readout in a classifier that was loaded from a checkpoint.

    Loading a checkpoint never imports code. Prediction works without the readout, but training
    raises an error that asks for it.
    """

    def __init__(self, class_path: str) -> None:
        self.class_path = class_path

    def optimizer(
        self, linear: LinearMap, filters: Sequence[nn.Parameter]
    ) -> torch.optim.Optimizer:
        raise InputError(
            f"This classifier was trained with the readout {self.class_path}, and loading a "
            "checkpoint never imports code. Training needs that readout. Pass it as readout= to "
            "load_from_checkpoint."
        )
