"""A run's folder: its lock, the settings that it was started with, and its top-level files."""

import json
import math
import os
import platform
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from hebblightning import __version__
from hebblightning.callbacks.outputs import FILTER_IMAGE, FILTERS
from hebblightning.callbacks.summary import SAMPLE_IMAGE
from hebblightning.compat import configs as old_configs
from hebblightning.compat import run_folders as old_folders
from hebblightning.data import FolderDataModule, ShadowDataModule
from hebblightning.errors import InputError, require
from hebblightning.filters import FilterBank
from hebblightning.recipes import config
from hebblightning.recipes.damage import is_intact
from hebblightning.recipes.identity import RUN_FOLDER, Inputs, StageIdentity, filter_references
from hebblightning.recipes.lightning_cli import CHECKPOINT
from hebblightning.recipes.recipe import Recipe, ShippedFiles, StageConfig
from hebblightning.recipes.stack_plan import plan_readout
from hebblightning.recipes.stage import MANIFEST, Stage
from hebblightning.results import AutoChoice, RunResults, WindowChoice
from hebblightning.storage import backbone_file
from hebblightning.support import console, files

MANIFEST_VERSION = 2
RESULTS, RESULTS_VERSION = "results.json", 1
CLASSIFIER = "classifier.ckpt"
IMAGE_MANIFEST = "manifest.csv"


class RunManifest(TypedDict):
    """The content of run.json."""

    group: str  # the name of the run in W&B
    settings: dict[str, object]  # each stage's config by its name, and the `trials` of a search
    inputs: dict[str, Inputs]  # by the stage's name
    shipped_files: NotRequired[ShippedFiles]  # see `Recipe`
    window: NotRequired[WindowChoice | None]


@dataclass(frozen=True)
class _Origin:
    """The part of a run's identity that is stored for later attempts, and is not compared."""

    recipe: Recipe


def _read_manifest(out: Path) -> RunManifest:
    path = out / MANIFEST
    content = (
        old_folders.upgrade_run(files.read_json(path, MANIFEST_VERSION)) if is_intact(path) else {}
    )
    require(
        all(isinstance(content.get(key), dict) for key in ("settings", "inputs")),
        f"{path} is damaged, so the run cannot be resumed. Remove {out}, or choose another --out.",
    )
    return cast(RunManifest, content)


def original_recipe(recipe: Recipe, out: Path) -> Recipe:
    """Return the recipe as it was when the run in `out` was started.

    A later release may change a shipped recipe, but the command that started a run must still
    resume it. `claim` refuses the folder if the user's own settings or files have changed.
    """
    if not (out / MANIFEST).is_file() or not recipe.sources:
        return recipe
    manifest = _read_manifest(out)
    if "shipped_files" in manifest:
        versions = [old_configs.upgrade(manifest["shipped_files"])]
    else:
        versions = [recipe.shipped_files, *map(_read_recipes, old_configs.SHIPPED_RECIPES)]

    def distance(version: ShippedFiles) -> float:
        try:
            stages = recipe.reread(version).stages(RUN_FOLDER)
        except InputError:  # The overrides name a stage that this version does not have.
            return math.inf
        return len(list(config.differences(manifest["settings"], stages)))

    closest = min(versions, key=distance)
    original = recipe.reread(closest) if distance(closest) < math.inf else recipe
    if original.content != recipe.content:
        console.say(f"{out} was started with an earlier version of {recipe.name}, and keeps it.")
    return original


def _read_recipes(folder: Path) -> ShippedFiles:
    return {f"recipes/{path.name}": config.read(path) for path in folder.glob("*.yaml")}


def chosen_window(out: Path, fingerprint: str) -> WindowChoice | None:
    """Return the window that the run in `out` has chosen for these training images, if any."""
    choice = _read_manifest(out).get("window") if (out / MANIFEST).is_file() else None
    return choice if choice and choice.get("images") == fingerprint else None


def identity(recipe: Recipe, stages: Mapping[str, Stage]) -> dict[str, object]:
    """Return what `claim` compares with a used folder: the StageIdentity of each stage, by name.

    A caller may add plain JSON values under other keys, which must then be equal too.
    """
    configs = json.loads(json.dumps(recipe.stages(RUN_FOLDER), default=str))
    identities = {
        name: stage.identity(configs[name], filter_references(configs[name]))
        for name, stage in stages.items()
    }
    return {**identities, "origin": _Origin(recipe)}


def _differences(saved: RunManifest, wanted: Mapping[str, object]) -> Iterator[str]:
    for name in [*saved["settings"], *(name for name in wanted if name not in saved["settings"])]:
        before, now = saved["settings"].get(name), wanted.get(name)
        if isinstance(now, _Origin):
            continue
        if before is None or now is None:
            yield f"{name} was {'added' if before is None else 'removed'}"
        elif isinstance(now, StageIdentity) and isinstance(before, dict):
            yield from now.differences(before, saved["inputs"].get(name), name)
        else:
            yield from config.differences(before, now, name)


def _write_manifest(out: Path, wanted: Mapping[str, object], group: str) -> None:
    content: RunManifest = {"group": group, "settings": dict(wanted), "inputs": {}}
    for name, stage in wanted.items():
        if isinstance(stage, StageIdentity):
            content["settings"][name], content["inputs"][name] = stage.settings, stage.inputs()
        elif isinstance(stage, _Origin):
            del content["settings"][name]
            content["shipped_files"] = stage.recipe.shipped_files
            content["window"] = stage.recipe.window
    files.write_json(out / MANIFEST, content, MANIFEST_VERSION)


@contextmanager
def claim(out: Path, wanted: Mapping[str, object], group: str, ours: list[str]) -> Iterator[None]:
    """Lock a folder for a run. The folder must be new, or hold an earlier attempt of the same run.

    Args:
        out: The folder, which is created if necessary.
        wanted: The run's `identity`.
        group: The run's name in W&B, which is stored for later attempts.
        ours: The names that the run will write. A new run refuses a folder that has any of them.
    """
    if not console.is_first_rank():
        yield
        return
    with files.locked_folder(out):
        if (out / MANIFEST).exists():
            change = next(_differences(_read_manifest(out), wanted), None)
            require(
                not change,
                f"{out} holds a run with other settings ({change}). Choose another --out.",
            )
        else:
            taken = [name for name in ours if (out / name).exists()]
            require(not taken, f"{out} already holds {', '.join(taken)}. Choose another --out.")
            _write_manifest(out, wanted, group)
        yield


def group_name(recipe: Recipe, out: Path) -> str:
    """Return the run's name in W&B. It is new for a new run, and stays the same on resuming."""
    if (out / MANIFEST).exists():
        return str(_read_manifest(out).get("group"))
    return f"{recipe.name.replace('/', '-')}-{secrets.token_hex(3)}"


def own_names(stages: Mapping[str, Stage]) -> list[str]:
    """Return the names of the files and folders that a run of these stages writes."""
    outputs = [FILTERS, FILTER_IMAGE, SAMPLE_IMAGE, CLASSIFIER, RESULTS]
    return [*stages, *(f"{name}.yaml" for name in stages), *outputs]


def write_inputs(
    out: Path, stages: Mapping[str, Stage], configs: Mapping[str, StageConfig]
) -> None:
    """Save each stage's config. If the images are the user's files, describe and list them too."""
    if not console.is_first_rank():
        return
    data = list(stages.values())[-1].data
    if isinstance(data, ShadowDataModule):
        data = data.data
    if isinstance(data, FolderDataModule):
        console.say(data.describe())
        if not (out / IMAGE_MANIFEST).exists():
            data.write_manifest(out / IMAGE_MANIFEST)
    for name in stages:
        if not (path := out / f"{name}.yaml").exists():
            files.write(path, config.dump(config.long_form(config.literal(configs[name]))))


def _publish(source: Path, target: Path, is_new: bool) -> None:
    """Put a stage's file at the top of the run's folder, as a hard link or else as a copy.

    An existing file is replaced only if it is damaged, or if the stage's file `is_new`.
    """
    if not source.exists():
        require(
            not target.exists() or is_intact(target),
            f"{target} is damaged. Remove it and {source.parent}, and run the same command again.",
        )
        return
    if target.exists():
        if target.samefile(source) or (not is_new and is_intact(target)):
            return  # The stage has verified its own file.
        target.unlink()
    try:
        os.link(source, target)
    except OSError:
        with source.open("rb") as content, files.atomic(target) as file:
            shutil.copyfileobj(content, file)


def write_outputs(
    out: Path,
    recipe: Recipe,
    stages: Mapping[str, Stage],
    configs: Mapping[str, StageConfig],
    start_up: float,
) -> None:
    """Put the final filters, checkpoint and results at the top of the run's folder.

    Args:
        out: The run's folder.
        recipe: The run's recipe.
        stages: The stages, which have all finished.
        configs: The config of every stage, including a classifier skipped for lack of labels.
        start_up: The seconds that passed before the first stage began.
    """
    last, any_new = list(stages.values())[-1], any(stage.executed for stage in stages.values())
    published = {name: name for name in (FILTERS, FILTER_IMAGE, SAMPLE_IMAGE)}
    if "classifier" in stages:
        published[CHECKPOINT] = CLASSIFIER
    elif "classifier" in configs:
        # The run's filters are still those of all the layers that the classifier would have read.
        references = configs["classifier"]["model"].get("filters")
        if isinstance(references, list):
            del published[FILTERS], published[FILTER_IMAGE]
            if any_new or not (is_intact(out / FILTERS) and is_intact(out / FILTER_IMAGE)):
                last.save_filters(FilterBank.load(*references), out)
        _save_backbone(out, stages, configs["classifier"])
    for name, published_name in published.items():
        _publish(last.out / name, out / published_name, last.executed)
    if any_new or not is_intact(out / RESULTS):
        files.write_json(out / RESULTS, _results(recipe, stages, out, start_up), RESULTS_VERSION)


def _save_backbone(out: Path, stages: Mapping[str, Stage], classifier: StageConfig) -> None:
    """Save the filters with the pooling of a classifier that was skipped for lack of labels."""
    if classifier["model"].get("filters"):
        shape = list(stages.values())[-1].sets["train"].shape
        plan_readout(classifier).backbone({}, shape).save(out / backbone_file.NAME)


def _results(
    recipe: Recipe, stages: Mapping[str, Stage], out: Path, start_up: float
) -> dict[str, object]:
    """Return the content of results.json: the last stage's summary, and totals over all stages."""
    summaries = {name: stage.summary() for name, stage in stages.items()}
    layers = [summary for name, summary in summaries.items() if name != "classifier"]
    filter_seconds = sum(layer["seconds"] for layer in layers)
    classifier_seconds = summaries["classifier"]["seconds"] if "classifier" in summaries else 0.0
    content, last = recipe.resolved(out), list(summaries.values())[-1]
    if recipe.window and (ridge := last.get("ridge")):
        side, scores = recipe.window["window"], recipe.window["scores"]
        choice = AutoChoice(question="window", chosen=f"{side}×{side}", scores=scores)
        last = {**last, "ridge": {**ridge, "choices": [choice, *ridge["choices"]]}}
    return {
        "recipe": recipe.name,
        "changes": recipe.changes,
        "seed": content["seed"],
        **last,
        "patches": sum(block.get("patches", 0) for layer in layers for block in layer["blocks"]),
        "seconds": {
            "filters": round(filter_seconds, 3),
            "classifier": classifier_seconds,
            "total": round(start_up + filter_seconds + classifier_seconds, 3),
        },
        "paper": content.get("paper"),
        "machine": f"{platform.system()} {platform.machine()}, {os.cpu_count()} CPUs",
        "version": __version__,
    }


def read_results(out: Path) -> RunResults:
    """Read the results.json of the finished run in `out`."""
    return cast(RunResults, files.read_json(out / RESULTS, RESULTS_VERSION))
