"""The batch layout that CIFAR-10 and ImageNet32 share: rows of 3,072 planar RGB bytes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hebblightning.errors import InputError, require

ROW = 3 * 32 * 32


def check(batch: Mapping[str, Any], name: object, labels: range) -> tuple[np.ndarray, np.ndarray]:
    """A batch's (n, 32, 32, 3) pixels, as a view, and its labels counted from 0."""
    remedy = "Check that it belongs to this data set, or download it again."
    require("data" in batch and "labels" in batch, f"{name} has no 'data' and 'labels'. {remedy}")
    data = batch["data"]
    require(
        isinstance(data, np.ndarray)
        and data.dtype == np.uint8
        and data.shape[1:] == (ROW,)
        and len(data),
        f"{name} does not hold uint8 rows of 32×32×3 values. {remedy}",
    )
    try:
        found = np.asarray(batch["labels"]).astype(np.int64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"The labels in {name} are not whole numbers. {remedy}") from error
    require(
        found.shape == (len(data),),
        f"{name} has {len(data)} images but {found.size} labels. {remedy}",
    )
    require(
        labels[0] <= found.min() and found.max() <= labels[-1],
        f"{name} has labels from {found.min()} to {found.max()}, not {labels[0]} to {labels[-1]}. "
        f"{remedy}",
    )
    return data.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), found - labels[0]


def interleaved(pixels: np.ndarray) -> np.ndarray:
    """A contiguous copy of such a view. Plane by plane is several times faster than NumPy's own."""
    result = np.empty(pixels.shape, np.uint8)
    for channel in range(3):
        result[..., channel] = pixels[..., channel]
    return result
