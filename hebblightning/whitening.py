"""Estimating the projection that centres and whitens patches."""

import torch
from torch import Tensor

from hebblightning.errors import require
from hebblightning.functional import BLANK, unit


def fit_whitening(patches: Tensor, ridge: float, components: int) -> Tensor:
    """The (D, N) matrix for `functional.prepare_patches`, from a sample of (B, N) patches.

    Its rows are the `components` strongest principal axes of the normalised, centred patches, each
    divided by the root of its variance plus `ridge` times the mean variance. They are orthogonal
    to a constant patch, so the product also centres. No mean over the data is subtracted: that
    would tie the result to the light. The median patch comes out at length 1, which makes the
    contrast floor a fraction of the usual contrast.
    """
    values = unit(patches.float())
    values = values - values.mean(1, keepdim=True)
    values = values[values.square().sum(1) > BLANK * 1e-2]
    require(
        len(values), "Every patch is of one flat grey, so none can be whitened. Check the images."
    )
    variances, axes = torch.linalg.eigh((values.T @ values).double() / len(values))
    damped = variances.clamp_min(0) + ridge * variances.mean()
    matrix = (axes / damped.sqrt()).T[-components:].flip(0).float()
    return matrix / (values @ matrix.T).norm(dim=1).median()
