"""`enlarge_below` doubles the size of small images, and the first layer's window with it."""

from pathlib import Path

import helpers
import numpy as np
import pytest

from hebblightning import Encoding, FilterBank
from hebblightning.errors import InputError
from hebblightning.recipes import run
from hebblightning.recipes.recipe import Recipe

SMALL = "layers.model={num_filters: 12, patches: 10000, components: 8}"


def measured(folder, size, *settings):
    images = np.random.RandomState(0).randint(0, 256, (40, *size, 3), np.uint8)
    np.savez(folder / "data.npz", images=images, labels=np.arange(40) % 2)
    recipe = Recipe.load("best").set("path", str(folder / "data.npz"))
    return run.measured(recipe.override(settings), folder / "run")


@pytest.mark.parametrize(
    ("size", "settings", "scaled_to", "window"),
    [
        ((28, 28), [], [56, 56], 5),
        ((20, 40), [], [40, 80], 5),
        ((28, 28), ["filters.model.window=4"], [56, 56], 7),
        ((32, 32), [], None, 3),
        ((28, 28), ["enlarge_below=0"], None, 3),
        ((28, 28), ["enlarge_below=null"], None, 3),
        ((28, 28), ["data.size=24"], 24, 3),
    ],
)
def test_only_small_images_without_a_given_size_are_enlarged(
    tmp_path, size, settings, scaled_to, window
):
    stages = measured(tmp_path, size, *settings).stages("o")
    assert [stage["data"].get("size") for stage in stages.values()] == 4 * [scaled_to]
    assert stages["filters"]["model"]["window"] == window
    assert stages["stack"]["model"]["window"] == 2


@pytest.mark.parametrize("side", [9, 16, 28, 31])
def test_the_upper_layers_get_maps_of_the_same_size(tmp_path, side):
    def cells(stages, side):
        encoding = Encoding(**stages["stack"]["model"]["below_encoding"])
        return encoding.cells(side, stages["filters"]["model"]["window"])

    enlarged = measured(tmp_path, (side, side)).stages("o")
    original = measured(tmp_path, (side, side), "enlarge_below=0").stages("o")
    assert cells(enlarged, 2 * side) == cells(original, side)
    assert enlarged["classifier"]["model"] == original["classifier"]["model"]


def test_a_first_layer_without_an_encoding_is_refused(tmp_path):
    with pytest.raises(InputError, match="needs a first layer with an `encoding`"):
        measured(tmp_path, (28, 28), "filters.encoding=null").stages("o")


def test_measuring_twice_enlarges_once(tmp_path):
    once = measured(tmp_path, (12, 12))
    assert run.measured(once, tmp_path / "run").stages("o") == once.stages("o")


def test_a_data_module_that_cannot_scale_keeps_its_images(tmp_path):
    recipe = Recipe.load("demo").override(["enlarge_below=64"])
    assert run.measured(recipe, tmp_path).enlarged is None


@pytest.mark.parametrize("value", ["true", "-1", "small", "2.5"])
def test_a_limit_that_is_no_number_of_pixels_is_refused(tmp_path, value):
    with pytest.raises(InputError, match="enlarge_below must be a number of pixels"):
        measured(tmp_path, (28, 28), f"enlarge_below={value}")


def test_an_enlarged_run_resumes_and_classifies_the_original_images(command):
    images, labels = helpers.gratings(80, classes=2, side=16)
    np.savez("data.npz", images=images, labels=labels)
    for _ in range(2):
        command("run", "best", "--data=data.npz", "--out=run", SMALL, "classifier.model.shifts=0")
    assert FilterBank.load("run/filters/filters.safetensors").blocks[0].window == 5
    command("classify", "run/classifier.ckpt", "data.npz", "--csv=predicted.csv")
    rows = Path("predicted.csv").read_text(encoding="utf-8-sig").splitlines()[1:]
    assert [int(row.split(",")[1]) for row in rows] == list(labels)
