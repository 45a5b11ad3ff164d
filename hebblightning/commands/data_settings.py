"""Parse `data.key=value` arguments for commands that read data without a DataModule."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from types import UnionType
from typing import Any

import yaml

from hebblightning.data.options import Options
from hebblightning.data.reading import Reading
from hebblightning.data.splits import TEST_FRACTION, checked_fraction
from hebblightning.errors import InputError, require

_OPTIONS = [field.name for field in fields(Options)]
_KNOWN = [*_OPTIONS, "test_fraction", "split_seed"]
_TRAINING = ["batch_size", "refit", "mirror", "val_fraction", "limit", "labelled"]
"""These do not affect reading. They are accepted so that a run's arguments can be reused."""
_TYPES: dict[str, type | UnionType] = {
    "size": int | list | None,
    "channels": int | None,
    "skip_unreadable": bool,
    "resplit": bool,
    "test_fraction": float,
    "split_seed": int,
}
"""All other settings are text."""


def _parsed(setting: str) -> tuple[str, object]:
    name, equals, text = setting.partition("=")
    key = name.removeprefix("data.").removeprefix("init_args.")
    require(
        equals and name.startswith("data.") and key in _KNOWN + _TRAINING,
        f"{setting} is not a data setting. Give data.KEY=VALUE, where KEY is one of "
        f"{', '.join(_KNOWN)}.",
    )
    is_yaml = text == "null" or text.startswith(("'", '"')) or (key, text[:1]) == ("ignore", "[")
    if key not in _TYPES and not is_yaml:
        return key, text
    with suppress(yaml.YAMLError):
        if isinstance(value := yaml.safe_load(text), _TYPES.get(key, object)):
            return key, value
    raise InputError(f"{name} cannot be {text!r}. docs/datamodules.md lists the settings.")


def reading(path: Path, settings: Sequence[str]) -> Reading:
    """Return the data set at `path`, read with these `data.key=value` settings."""
    given: dict[str, Any] = dict(map(_parsed, settings))  # YAML values, checked against _TYPES
    fraction, seed = given.get("test_fraction", TEST_FRACTION), given.get("split_seed", 0)
    checked_fraction("test_fraction", fraction)
    require(0 <= seed < 2**32, f"split_seed must be from 0 to 2^32 - 1, not {seed}.")
    options = Options.of(**{key: value for key, value in given.items() if key in _OPTIONS})
    return Reading(path, options, fraction, seed)
