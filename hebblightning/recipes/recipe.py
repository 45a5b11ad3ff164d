"""Recipes: from YAML files and `key=value` overrides to the config of each stage."""

import copy
import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from hebblightning.errors import InputError, require
from hebblightning.recipes import config, enlargement, layers
from hebblightning.results import WindowChoice

SHARED = ["data", "trainer", "wandb", "checkpoint_seconds"]
"""The top-level keys of a recipe that apply to every stage."""
KEYS = [
    *["layers", "filters", "stack", "classifier", *SHARED],
    *["enlarge_below", "description", "paper", "path", "seed"],
]
PATTERN_KEYS = ["pattern", "labels", "ignore"]
"""The data settings that hold file patterns, which YAML would misread for their `{` and `*`."""
DEFAULT_SIDE = 32
"""The image size that layers are planned for until the data has been read."""


class StageConfig(TypedDict):
    """The LightningCLI config of one stage, in short form.

    `model`, `data` and `trainer` hold the constructor arguments of classes that the user chooses.
    LightningCLI checks them against those classes' signatures when the stage is built.
    """

    seed_everything: int
    model: dict[str, Any]
    data: NotRequired[dict[str, Any]]
    trainer: NotRequired[dict[str, Any]]
    wandb: dict[str, str | None]
    checkpoint_seconds: NotRequired[float]


def shipped() -> dict[str, str]:
    """Return the description of each shipped recipe, by its name."""
    folder = config.SHIPPED / "recipes"
    paths = sorted(folder.rglob("*.yaml"), key=lambda path: (len(path.parts), path.stem))
    return {
        path.relative_to(folder).with_suffix("").as_posix(): config.read(path)["description"]
        for path in paths
    }


ShippedFiles = dict[str, dict[str, Any]]
"""The content of shipped recipes and fragments, by paths such as `recipes/folder.yaml`."""


class _Reader:
    """Reads recipe files, and keeps the content of those that are shipped with the package.

    Args:
        substitutes: Content to use in place of the shipped files of the same names.
    """

    def __init__(self, substitutes: ShippedFiles) -> None:
        self.substitutes = substitutes
        self.shipped: ShippedFiles = {}

    def read_all(self, paths: Sequence[Path]) -> dict[str, Any]:
        """Read a recipe file and its fragments, each of which extends the files before it."""
        content: dict[str, Any] = {}
        for path in paths:
            content = self._read(path, content, ())
        return content

    def _read(
        self, path: Path, base: dict[str, Any], descendants: tuple[Path, ...]
    ) -> dict[str, Any]:
        """Return `base` updated with the recipes that a file extends, and then with the file.

        `descendants` are the files that extend this one, by which a loop is detected.
        """
        require(path.resolve() not in descendants, f"{path} extends itself. Remove the loop.")
        content = config.short_form(self._content(path))
        if (parent := content.pop("extends", None)) is not None:
            parent_path = config.find(str(parent), path.parent)
            base = self._read(parent_path, base, (*descendants, path.resolve()))
        return _extend(base, content)

    def _content(self, path: Path) -> dict[str, Any]:
        if not path.is_relative_to(config.SHIPPED):
            return config.read(path)
        name = path.relative_to(config.SHIPPED).as_posix()
        self.shipped[name] = self.substitutes.get(name) or config.read(path)
        return copy.deepcopy(self.shipped[name])


def _extend(base: dict[str, Any], content: dict[str, Any]) -> dict[str, Any]:
    """Return the recipe `base` updated with `content`."""
    base = copy.deepcopy(base)
    content = layers.by_name(content, base)
    if "paper" in content:  # The paper's errors for two experiments must not be mixed.
        base.pop("paper", None)
    for name, stage in base.items():
        # `merge` can tell that a model's class changes only if the base names its class.
        model = stage.get("model") if layers.is_stage(name) and isinstance(stage, dict) else None
        if isinstance(model, dict):
            model.setdefault("class_path", _default_model(name))
    return config.merge(layers.giving_way(base, content), content)


def _default_model(stage: str) -> str:
    return "hebblightning.Classifier" if stage == "classifier" else "hebblightning.FilterLearner"


def _assign(content: object, keys: Sequence[str], value: object, name: str = "") -> object:
    """Return a copy of `content` in which the item at the path `keys` is updated with `value`.

    In a list, a numeric key selects one item, and any other key applies to every item. `name` is
    the setting whose value `content` is.
    """
    if not keys:
        return config.merge(content, value, name)
    key, rest = keys[0], keys[1:]
    if isinstance(content, list):
        if not key.isdigit():
            return [_assign(item, keys, value, name) for item in content]
        index, items = int(key), list(content)
        require(index < len(items), f"There is no item {key} in {content}. Count from 0.")
        items[index] = _assign(items[index], rest, value, name)
        return items
    if key == "class_path":
        return config.merge(content, {key: value}, name)
    settings = _spelled_out(name, content)
    return {**settings, key: _assign(settings.get(key), rest, value, key)}


def _spelled_out(name: str, value: object) -> dict[str, Any]:
    """Return the value of the setting `name` as a dict, in which one key can then be changed."""
    if isinstance(value, dict):
        return value
    require(
        not (isinstance(value, str) and "${" in value),
        f"{name} is the reference {value}, so a part of it cannot be changed. Change the value "
        f"that it refers to, or write {name} out in the recipe.",
    )
    if name == "read" and not isinstance(value, bool | None):
        return {"pool_grid": value}
    return config.as_object(name, value) if isinstance(value, str) else {}


def split_setting(setting: str) -> tuple[str, str]:
    """Split `key=value` into the key and the unparsed value."""
    key, equals, text = setting.partition("=")
    require(equals and key, f"{setting!r} is not a setting. Write it as key=value.")
    return key, text


def _parse_value(key: str, text: str) -> object:
    """Parse the value of an override as YAML, unless it is an unquoted file pattern."""
    *parents, name = key.split(".")
    is_yaml = text in ("", "null") or text[0] in "'\"" or (name == "ignore" and text[0] == "[")
    if "data" in parents and name in PATTERN_KEYS and not is_yaml:
        return text
    value = config.parse(text, key)
    config.require_small([value], key)
    return value


@dataclass(frozen=True)
class Recipe:
    """An experiment: layers of filters and a classifier, with their data and trainer settings.

    A recipe is immutable. Each method that changes a setting returns a new recipe.

    Attributes:
        name: The name of a shipped recipe, or the stem of the user's file.
        content: The merged YAML in short form, with each layer under the name of its stage.
        changes: The user's overrides as text, which results.json lists.
        learns: False if the filters are given, so that only the classifier is fitted.
        side: The shorter side of the images, which decides the pooling of layers that set `cells`.
        window: What the training images favour, if the first layer has `window: auto`.
        sources: The recipe's file, followed by the files of its fragments.
        assignments: Every (key, value) that was set after those files were read.
        shipped_files: What was read from shipped files. A run's folder stores it, so that the run
            can be resumed after a later release has changed them.
        enlarged: The size that the images are enlarged to, if `enlarge_below` applies to them.

    Example:
        >>> recipe = Recipe.load("cifar10-single").override(["classifier.model.power=30"])
        >>> recipe.stages("runs/a")["classifier"]["model"]["power"]
        30
    """

    name: str
    content: dict[str, Any]
    changes: tuple[str, ...] = ()
    learns: bool = True
    side: int = DEFAULT_SIDE
    window: WindowChoice | None = None
    sources: tuple[Path, ...] = ()
    assignments: tuple[tuple[str, object], ...] = ()
    shipped_files: ShippedFiles = field(default_factory=dict)
    enlarged: enlargement.Size | None = None

    @classmethod
    def load(cls, name: str, fragments: Sequence[str] = ()) -> "Recipe":
        """Read a recipe, and merge the fragments over it. Each is a file or a shipped name."""
        sources = tuple(config.find(each) for each in (name, *fragments))
        by_shipped_name = sources[0].is_relative_to(config.SHIPPED) and not Path(name).is_absolute()
        return cls(name if by_shipped_name else sources[0].stem, {}, sources=sources).reread({})

    def reread(self, substitutes: ShippedFiles) -> "Recipe":
        """Read the recipe's files again, with `substitutes` in place of those shipped files."""
        reader = _Reader(substitutes)
        content = reader.read_all(self.sources)
        recipe = replace(self, content=content, assignments=(), shipped_files=reader.shipped)
        for key, value in self.assignments:
            recipe = recipe.set(key, value)
        return recipe

    def set(self, key: str, value: object, record: bool = False) -> "Recipe":
        """Set a dotted key, such as `filters.model.window`. `record` adds it to `changes`."""
        keys = layers.named_keys([part for part in key.split(".") if part != "init_args"])
        require(keys, f"{key} names no setting. Write a key such as classifier.model.power.")
        first, change = keys[0], config.short_form(value)
        if keys == ["layers"]:
            content = _extend(self.content, {"layers": change})
        elif first == "layers":
            content = self.content | {
                name: _assign(self.content[name], keys[1:], change)
                for name in layers.names(self.content)
            }
        else:
            if layers.is_stage(first) and len(keys) > 1 and not self.content.get(first):
                stage = ".".join(key.split(".")[:2]) if key.startswith("layers.") else first
                raise InputError(f"{self.name} has no stage {stage}. Remove the setting {key}.")
            content = cast(dict[str, Any], _assign(self.content, keys, change))
        return replace(
            self,
            content=content,
            changes=(*self.changes, f"{key}={value}") if record else self.changes,
            assignments=(*self.assignments, (key, value)),
        )

    def override(self, settings: Sequence[str]) -> "Recipe":
        """Apply the `key=value` arguments of a command line."""
        recipe = self
        for key, text in map(split_setting, settings):
            recipe = recipe.set(key, _parse_value(key, text), record=True)
        return recipe

    def with_filters(self, references: Sequence[str]) -> "Recipe":
        """Return a recipe that fits only the classifier, on these existing filter files."""
        recipe = self.set("classifier.model.filters", config.literal(list(references)))
        return replace(recipe, learns=False)

    def with_refit(self, refit: bool) -> "Recipe":
        """Set `refit` on the classifier's DataModule, inside any DataModules that wrap it."""
        key, data = "data", _spelled_out("data", self.content.get("data"))
        while inner := next((name for name in ("target", "data") if name in data), None):
            key, data = f"{key}.{inner}", _spelled_out(inner, data[inner])
        return self if data.get("refit", False) == refit else self.set(f"{key}.refit", refit)

    def resolved(self, out: Path | str) -> dict[str, Any]:
        """Return the content with every `${...}` interpolated. `out` is the run's folder."""
        # Imported here so that listing the recipes stays quick.
        from omegaconf import OmegaConf
        from omegaconf.errors import OmegaConfBaseException

        self._check_keys()
        content = {"path": None, "seed": 0, **self.content, "out": config.literal(str(out))}
        content["layers"] = [f"${{{name}}}" for name in layers.names(content)]  # for `${layers.0}`
        config.require_small(content, self.name)
        try:
            container = OmegaConf.to_container(OmegaConf.create(content), resolve=True)
        except OmegaConfBaseException as error:
            raise InputError(
                f"{self.name}: {str(error).splitlines()[0]}. Correct the value."
            ) from error
        result = cast(dict[str, Any], container)
        seed = result["seed"]
        require(
            type(seed) is int and 0 <= seed < 2**32,
            f"seed must be from 0 to 2**32 - 1, not {seed!r}.",
        )
        return result

    def _check_keys(self) -> None:
        for key in self.content:
            if key not in KEYS and not layers.is_stage(key):
                close = difflib.get_close_matches(str(key), KEYS, 1)
                hint = f"Did you mean {close[0]}?" if close else f"Its keys are {', '.join(KEYS)}."
                raise InputError(f"A recipe has no key {key!r}. {hint}")

    def stages(self, out: Path | str) -> dict[str, StageConfig]:
        """Return the config of each stage, in the order in which the stages run.

        `out` is the run's folder, in which a stage finds the filter files of the stages before it.
        """
        content = self.resolved(out)
        separate = {
            name: _stage_settings(name, content)
            for name in [*layers.names(content), "classifier"]
            if content.get(name) is not None
        }
        layers.set_window(separate, self.window)
        if self.enlarged is not None:
            enlargement.apply(separate, self.enlarged)
        stages = layers.connect(separate, out, self.learns, self.side)
        require(
            stages,
            f"{self.name} has no stage. Add `layers` or `classifier`, or name another recipe in "
            "`extends`.",
        )
        return cast(dict[str, StageConfig], stages)


def _stage_settings(name: str, content: dict[str, Any]) -> dict[str, Any]:
    """Merge a stage's own settings over the shared ones, and add the default classes."""
    require(
        isinstance(content[name], dict) and isinstance(content[name].get("model", {}), dict),
        f"{name} and {name}.model must hold `key: value` settings. Check the indentation.",
    )
    own = {key: value for key, value in content[name].items() if value is not None}
    shared = {key: content[key] for key in SHARED if key in content}
    settings = config.merge({"wandb": {"job_type": name}}, config.merge(shared, own))
    model = {"class_path": _default_model(name), **own.get("model", {})}
    if isinstance(model.get("rule"), dict):
        model["rule"] = {"class_path": "hebblightning.rules.KrotovHopfield", **model["rule"]}
    return {"seed_everything": content["seed"], **settings, "model": model}
