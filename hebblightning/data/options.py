"""The settings that say how a user's data is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from hebblightning.errors import require
from hebblightning.support import files

MAX_SIDE, MAX_BANDS = 4096, 1024


def _sides(size: int | Sequence[int]) -> tuple[int, ...]:
    sides = (size, size) if isinstance(size, int) else tuple(size)
    whole = len(sides) == 2 and all(isinstance(side, int) for side in sides)
    require(whole, f"size must be a side or [height, width], not {size}.")
    return sides


def _path(path: str | Path) -> Path:
    files.require_local(path, "labels")
    return Path(path).expanduser()


def _patterns(patterns: str | Sequence[str]) -> tuple[str, ...]:
    return (patterns,) if isinstance(patterns, str) else tuple(map(str, patterns))


_CONVERTERS: dict[str, Callable[..., object]]
_CONVERTERS = {"size": _sides, "labels": _path, "label_column": str, "ignore": _patterns}


@dataclass(frozen=True, repr=False)
class Options:
    """The validated arguments of `FolderDataModule`, which documents them."""

    size: tuple[int, int] | None = None
    channels: int | None = None
    labels: Path | None = None
    label_column: str | None = None
    encoding: str | None = None
    axes: str | None = None
    skip_unreadable: bool = False
    layout: str | None = None
    ignore: tuple[str, ...] = ()
    resplit: bool = False
    task: str | None = None
    pattern: str | None = None

    @classmethod
    def of(cls, **given: object) -> "Options":
        """Build options from values as users give them, such as one number for `size`."""
        settings = {name: value for name, value in given.items() if value is not None}
        for name in settings.keys() & _CONVERTERS.keys():
            settings[name] = _CONVERTERS[name](settings[name])
        return cls(**settings)  # type: ignore[arg-type]  # __post_init__ checks the values

    def __post_init__(self) -> None:
        require(
            all(1 <= side <= MAX_SIDE for side in self.size or ()),
            f"size must be from 1 to {MAX_SIDE} pixels a side, not {self.size}.",
        )
        require(
            self.channels is None or self.channels in range(1, MAX_BANDS + 1),
            f"channels must be from 1 to {MAX_BANDS}, not {self.channels}.",
        )
        require(self.axes in (None, "nchw", "nhwc"), f"axes must be nchw or nhwc, not {self.axes}.")
        require(
            self.task in (None, "classes", "regression"),
            f"task must be classes or regression, not {self.task}.",
        )
        require(
            "{label}" not in str(self.pattern)
            or not (self.labels or self.label_column or self.layout),
            "A pattern with {label} gives the labels. Remove labels, label_column and layout.",
        )

    def __repr__(self) -> str:
        """Omit optional settings that are unset, since a store's name is a hash of this."""
        values = [(field.name, getattr(self, field.name)) for field in fields(self)]
        shown = values[:7] + [(name, value) for name, value in values[7:] if value]
        return f"Options({', '.join(f'{name}={value!r}' for name, value in shown)})"
