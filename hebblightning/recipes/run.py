"""`hebblightning run`: run a recipe's stages in order, in one folder that can be resumed."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from hebblightning.filters import FilterBank
from hebblightning.recipes import config, enlargement, layers, run_folder
from hebblightning.recipes.execution import Execution, RunLabel
from hebblightning.recipes.layers import BANK
from hebblightning.recipes.lightning_cli import as_argument
from hebblightning.recipes.recipe import Recipe, StageConfig
from hebblightning.recipes.stage import Stage
from hebblightning.recipes.window_choice import choose_window
from hebblightning.results import RunResults
from hebblightning.support import console, files

log = logging.getLogger(__name__)


def _build_stage(stage_config: StageConfig, folder: Path) -> Stage:
    return Stage("fit", [as_argument(config.literal({**stage_config, "out": str(folder)}))])


def prepare(
    configs: Mapping[str, StageConfig], folders: Mapping[str, Path], out: Path
) -> dict[str, Stage]:
    """Build every stage and check it against the data, before any stage runs.

    Args:
        configs: Each stage's LightningCLI config, in order.
        folders: Each stage's folder.
        out: The folder in which the configs expect the layers' folders.
    """
    stages: dict[str, Stage] = {}
    planned: dict[str, FilterBank] = {}  # the shapes of the filter files that are yet to be written
    for name, stage_config in configs.items():
        stage = _build_stage(stage_config, folders[name])
        if name == "classifier" and stages and not stage.labelled:
            console.say("The images have no labels, so only filters are learned.")
            break
        if (bank := stage.infer_shapes(planned)) is not None:
            planned[f"{out}/{name}/{BANK}"] = bank
        stages[name] = stage
    return stages


def measured(recipe: Recipe, out: Path) -> Recipe:
    """Return the recipe with what depends on its images: their size, and any `window: auto`."""
    chooses_window = recipe.learns and layers.leave_window_open(recipe.content)
    enlarge_below = enlargement.limit(recipe.content)
    if not (chooses_window or enlarge_below or layers.follow_size(recipe.content)):
        return recipe
    configs = replace(recipe, enlarged=None).stages(out)
    first_config = next(iter(configs.values()))
    if (first := _build_stage(first_config, out)).data is None:
        return recipe
    images, window = first.labelled_training_images(), None
    if chooses_window and first_config["model"].get("whiten"):
        # Another CPU might choose otherwise, so a run that resumes keeps its first choice.
        window = run_folder.chosen_window(out, images.fingerprint) or choose_window(images)
    enlarged = enlargement.doubled_size(configs, images.shape[:2], enlarge_below)
    return replace(recipe, side=min(enlarged or images.shape[:2]), window=window, enlarged=enlarged)


def _monitors_validation(configs: Mapping[str, StageConfig]) -> bool:
    """Return whether any stage has a callback, such as EarlyStopping, that needs `val/` metrics."""
    for stage_config in configs.values():
        callbacks = stage_config.get("trainer", {}).get("callbacks")
        for callback in callbacks if isinstance(callbacks, list) else [callbacks]:
            if isinstance(callback, dict) and str(callback.get("monitor")).startswith("val/"):
                return True
    return False


def run(
    recipe: Recipe, out: Path, began: float | None = None, search_group: str | None = None
) -> RunResults | None:
    """Run or resume a recipe. Return its results on rank 0, and None on other ranks.

    Args:
        recipe: The recipe.
        out: The run's folder.
        began: The `time.monotonic()` at which the command started, for the reported total time.
        search_group: The W&B group of the search that this run is part of.
    """
    files.require_local(out, "--out")
    began, out = began or time.monotonic(), out.expanduser().absolute()
    recipe = run_folder.original_recipe(recipe, out)
    if _monitors_validation(recipe.stages(out)) and recipe.with_refit(False) != recipe:
        log.warning("A callback monitors the validation images, so they are not trained on.")
        recipe = recipe.with_refit(False)
    recipe = measured(recipe, out)
    if recipe.enlarged is not None:
        height, width = recipe.enlarged
        console.say(f"The images are enlarged to {height}×{width}. enlarge_below=0 prevents that.")
    if search_group is None or (out / run_folder.MANIFEST).exists():
        group = run_folder.group_name(recipe, out)
    else:
        group = search_group
    defaults = {"wandb": {"group": group}, "trainer": {"default_root_dir": str(out / "repeats")}}
    configs = {name: config.merge(defaults, own) for name, own in recipe.stages(out).items()}
    stages = prepare(configs, {name: out / name for name in configs}, out)
    identity = run_folder.identity(recipe, stages)
    with run_folder.claim(out, identity, group, run_folder.own_names(stages)):
        run_folder.write_inputs(out, stages, configs)
        start_up_seconds = time.monotonic() - began
        label = RunLabel(group if search_group is None else f"{group}/{out.name}", job_type="run")
        Execution(recipe, stages, out, label).run(test=True)
        if not console.is_first_rank():
            return None
        run_folder.write_outputs(out, recipe, stages, configs, start_up_seconds)
    return run_folder.read_results(out)
