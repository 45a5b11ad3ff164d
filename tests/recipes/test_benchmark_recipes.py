"""The recipes `quick` and `best` adapt to the images, and are the same on CIFAR-10."""

from dataclasses import replace
from pathlib import Path

import helpers
import numpy as np
import pytest

from hebblightning.errors import InputError
from hebblightning.recipes.recipe import Recipe

SMALL = "layers.model={num_filters: 12, patches: 10000, components: 8}"


@pytest.mark.parametrize("name", ["quick", "best"])
def test_the_cifar10_recipes_differ_only_in_their_data(name):
    general, cifar10 = (
        {stage: {**own, "data": None} for stage, own in Recipe.load(each).stages("o").items()}
        for each in (name, f"cifar10-{name}")
    )
    assert general == cifar10


@pytest.mark.parametrize(
    ("side", "pool_strides"), [(28, [2, 3]), (32, [2, 3]), (64, [2, 5]), (224, [2, 4])]
)
def test_the_pooling_follows_the_size_of_the_images(side, pool_strides):
    model = replace(Recipe.load("quick"), side=side).stages("o")["classifier"]["model"]
    assert model["pool_stride"] == pool_strides


@pytest.mark.parametrize(
    ("side", "overlap", "window"),
    [(32, 1, 5), (64, 1, 7), (64, 0.75, 5), (64, 0, 1), (28, 1, 3), (28, "null", 5)],
)
def test_overlap_sizes_the_pooling_window_by_the_positions_in_a_cell(side, overlap, window):
    recipe = Recipe.load("best").override([f"layer3.encoding.overlap={overlap}"])
    model = replace(recipe, side=side).stages("o")["classifier"]["model"]
    assert np.atleast_1d(model["pool_window"])[-1] == window


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("overlap=1.5", "from 0 to 1"),
        ("overlap=half", "from 0 to 1"),
        ("max_cells=null", "overlap needs cells"),
    ],
)
def test_a_bad_overlap_is_refused(setting, message):
    with pytest.raises(InputError, match=message):
        Recipe.load("best").override([f"layer3.encoding.{setting}"]).stages("o")


@pytest.mark.parametrize("readout", [[], ["classifier.model.readout=whitened"]])
def test_best_does_not_mirror_images_whose_class_is_their_direction(command, readout):
    images, _ = helpers.gratings(120, classes=4, side=16)
    diagonal = images[1::2]  # 45° and 135°, which are each other's mirror images
    np.savez("data.npz", images=diagonal, labels=np.arange(60) % 2)
    command("run", "best", "--data=data.npz", "--out=run", SMALL, *readout)
    results = helpers.results(Path("run"))
    assert results["test"]["top1_error"] == 0
    if not readout:
        assert results["ridge"]["choices"][0]["chosen"] == "as it is"
        assert results["ridge"]["shifts"] == 10
