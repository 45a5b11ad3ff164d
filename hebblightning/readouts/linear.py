"""The linear layer that a readout fits."""

import torch
from torch import Tensor, nn


class LinearMap(nn.Module):
    """The parameters of the linear layer `(features - mean) @ weight.T + bias`.

    `readout` folds the mean into the bias, so cached features never have to be centred.

    Args:
        features: The number of input features.
        outputs: The number of classes, or 1 for a regression.
        centred: Whether to create `mean` now. Otherwise the first call of `centre` creates it.

    Attributes:
        weight: The (outputs, features) weights, which start at zero.
        bias: The (outputs,) bias, which starts at zero.
        mean: The (features,) mean to subtract, or None. It is not trained.

    Example:
        ```python
        linear = LinearMap(features=128, outputs=10)
        logits = torch.nn.functional.linear(torch.rand(4, 128), *linear.readout())
        ```
    """

    def __init__(self, features: int, outputs: int, centred: bool = False) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, features))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.mean = nn.Parameter(torch.zeros(features), requires_grad=False) if centred else None

    def centre(self, mean: Tensor) -> None:
        """Set the (features,) mean to subtract, and shift the bias so that no output changes."""
        if self.mean is None:
            self.mean = nn.Parameter(self.weight.new_zeros(len(mean)), requires_grad=False)
        with torch.no_grad():
            self.bias.add_((self.weight * (mean - self.mean)).sum(1))
            self.mean.copy_(mean)

    @torch.no_grad()
    def rescale_inputs(self, factors: Tensor) -> None:
        """Internal: give the same outputs for features that are multiplied by these factors."""
        self.weight.div_(factors)
        if self.mean is not None:
            self.mean.mul_(factors)

    def readout(self) -> tuple[Tensor, Tensor]:
        """Return the weight and bias of the equivalent layer on uncentred features."""
        if self.mean is None:
            return self.weight, self.bias
        return self.weight, self.bias - (self.weight * self.mean).sum(1)
