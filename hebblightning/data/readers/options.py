"""What the readers of users' data share: their options, and the naming of splits and classes."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hebblightning.errors import require

log = logging.getLogger(__name__)

SPLITS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["val", "valid", "validation", "dev"], "val"),
    **dict.fromkeys(["test", "testing"], "test"),
}
LARGEST_KEPT, DEFAULT_SIDE, MAX_SIDE = 96, 64, 4096


@dataclass(frozen=True)
class Options:
    """See `FolderDataModule`."""

    size: tuple[int, int] | None = None
    channels: int | None = None
    labels: Path | None = None
    label_column: str | None = None
    encoding: str | None = None
    axes: str | None = None
    skip_unreadable: bool = False

    def __post_init__(self) -> None:
        require(
            all(1 <= side <= MAX_SIDE for side in self.size or ()),
            f"size must be from 1 to {MAX_SIDE} pixels a side, not {self.size}.",
        )
        require(self.channels in (None, 1, 3), f"channels must be 1 or 3, not {self.channels}.")

    def size_for(self, sizes: Iterable[tuple[int, int]]) -> tuple[int, int]:
        """The (height, width) to bring images of these sizes to."""
        found = Counter(sizes)
        usual = found.most_common(1)[0][0]
        if self.size is not None:
            return self.size[0], self.size[1]
        if found[usual] > found.total() / 2 and max(usual) <= LARGEST_KEPT:
            return usual
        return DEFAULT_SIDE, DEFAULT_SIDE


def split_in(name: str) -> str | None:
    """The split that a name such as `x_train` or `test-00000-of-00001` belongs to."""
    return next(
        (SPLITS[word] for word in re.split(r"[^a-z]+", name.lower()) if word in SPLITS), None
    )


def composed(text: str) -> str:
    """macOS stores an accented letter as two code points, and others as one.

    In an ASCII locale a file's name arrives undecoded, so that is mended first.
    """
    return unicodedata.normalize(
        "NFC", text.encode(errors="surrogateescape").decode(errors="replace")
    )


def number_classes(labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Each label's index and the class names, in which 2 comes before 10."""
    classes = sorted(
        set(labels), key=lambda name: (re.sub(r"\d+", lambda n: n[0].zfill(20), name), name)
    )
    plain = {name: unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in classes}
    alike = Counter(plain.values())
    if twins := [name for name in classes if alike[plain[name]] > 1]:
        log.warning(
            f"{', '.join(twins[:6])} count as different classes. Rename them if they are not."
        )
    index = {name: i for i, name in enumerate(classes)}
    return np.array([index[label] for label in labels], np.int64), classes


def rows_by_split(splits: Sequence[str]) -> dict[str, np.ndarray]:
    names = np.array(splits)
    return {split: np.flatnonzero(names == split) for split in sorted(set(splits))}


def some(names: Sequence[object]) -> str:
    """The first few of a list, for a message."""
    return ", ".join(map(str, names[:5])) + (f" and {len(names) - 5} more" if names[5:] else "")
