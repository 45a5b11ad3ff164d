"""A recipe's `enlarge_below`: doubling the size of small images, and the first layer's windows.

The first layer then sees the same pixels and pools to the same cells as before, but it responds at
every half pixel. So its output depends less on where an edge falls between two pixels.
"""

from collections.abc import Mapping
from typing import Any

from hebblightning.errors import InputError, require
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
    """Make every stage read its images at this doubled size, and adapt the first layer to it."""
    first = stages.get(layers.name_of(0))
    encoding = first and layers.first_encoding(stages, min(size) // 2)
    if first is None or encoding is None:
        raise InputError(
            "enlarge_below needs a first layer with an `encoding`. Add one, or set enlarge_below=0."
        )
    for stage in stages.values():
        stage["data"] = {**stage["data"], "size": list(size)}
    first["model"]["window"] = _widened(first["model"].get("window", layers.MODEL_WINDOW))
    first["encoding"] = first["encoding"] | {
        "stride": encoding.stride,
        "pool_window": _widened(encoding.pool_window),
        "pool_stride": 2 * encoding.pool_stride,
    }


def _widened(window: object) -> object:
    """Count the new pixels between the old ones. The stage's parser refuses what is no window."""
    if isinstance(window, list):
        return [_widened(each) for each in window]
    return 2 * window - 1 if type(window) is int and window > 0 else window
