"""A recipe's `enlarge_below`: doubling the size of small images, and the first window with it.

The first layer then sees the same pixels as before, but at every half pixel, so that its pooled
responses depend less on where an edge falls between two pixels.
"""

from collections.abc import Mapping
from typing import Any

from hebblightning.errors import require
from hebblightning.recipes import layers

Size = tuple[int, int]
"""A height and a width."""


def limit(content: Mapping[str, Any]) -> int:
    """Return the side below which a recipe enlarges images, or 0 if it enlarges none."""
    side = content.get("enlarge_below")
    require(
        side is None or (type(side) is int and side >= 0),
        f"enlarge_below must be a number of pixels or null, not {side!r}.",
    )
    return side or 0


def doubled_size(stages: Mapping[str, Any], size: Size, below: int) -> Size | None:
    """Return twice the images' size, or None if they stay as they are.

    Only `FolderDataModule` can scale images, and a size that the user has given it is kept.
    """
    sources = [stage.get("data") for stage in stages.values()]
    return (2 * size[0], 2 * size[1]) if min(size) < below and all(map(_is_free, sources)) else None


def _is_free(data: object) -> bool:
    if not isinstance(data, dict) or data.get("size") is not None:
        return False
    return str(data.get("class_path")).rpartition(".")[2] == "FolderDataModule"


def apply(stages: dict[str, Any], size: Size) -> None:
    """Make every stage read its images at this size, and widen the first layer's windows."""
    for stage in stages.values():
        stage["data"] = {**stage["data"], "size": list(size)}
    if (first := stages.get(layers.name_of(0))) is not None:
        first["model"]["window"] = _widened(first["model"].get("window", layers.MODEL_WINDOW))


def _widened(window: object) -> object:
    """Count the new pixels between the old ones. The stage's parser refuses what is no window."""
    if isinstance(window, list):
        return [_widened(each) for each in window]
    return 2 * window - 1 if type(window) is int and window > 0 else window
