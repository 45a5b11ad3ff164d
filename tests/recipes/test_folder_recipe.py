"""`run folder` from end to end, with its report and its exports."""

import json
import os
import subprocess
from pathlib import Path

import helpers
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from hebblightning import Classifier, cli
from hebblightning.analysis.evidence import evidence
from hebblightning.recipes.recipe import Recipe

SMALL = "layers.model={num_filters: 12, patches: 10000, components: 16}"
NAMES = ["<b>across", "down"]


@pytest.fixture(scope="module")
def folder_run(tmp_path_factory):
    """A run on gratings, of which one training image and one test image have the wrong label."""
    folder = tmp_path_factory.mktemp("folder")
    for n, (pixels, label) in enumerate(zip(*helpers.gratings(60, 2, 16), strict=True)):
        split, name = "train" if n < 40 else "test", NAMES[label ^ (n in (7, 50))]
        helpers.save(folder / f"data/{split}/{name}/{n}.png", pixels)
    cli.main(["run", "folder", f"--data={folder}/data", f"--out={folder}/run", SMALL])
    return folder / "run"


def stages(side, *settings):
    return Recipe("folder", Recipe.load("folder").content, side=side).override(settings).stages("o")


@pytest.mark.parametrize(
    ("side", "strides", "pool_strides"),
    [(8, 1, 1), (32, 1, [2, 2, 1]), (64, 1, [4, 2, 1]), (224, [3, 1, 1], [5, 2, 1])],
)
def test_pooling_follows_the_size_of_the_images(side, strides, pool_strides):
    model = stages(side)["classifier"]["model"]
    assert (model.get("stride", 1), model["pool_stride"]) == (strides, pool_strides)


def test_layers_that_do_not_fit_a_tiny_image_are_dropped():
    assert list(stages(4)) == ["filters", "stack", "classifier"]


def test_an_explicit_pool_stride_overrides_cells():
    below = stages(64, "filters.encoding.pool_stride=2")["stack"]["model"]["below_encoding"]
    assert (below["pool_stride"], below["pool_window"]) == (2, 5)


def test_the_run_prints_the_auto_settings_that_it_chose(folder_run, command):
    printed = command(
        "run", "folder", f"--data={folder_run.parent}/data", f"--out={folder_run}", SMALL
    )
    results = helpers.results(folder_run)
    assert results["test"]["top1_error"] == 5
    assert len(results["ridge"]["choices"]) == 4
    for choice in results["ridge"]["choices"]:
        assert choice["scores"][choice["chosen"]] < 1.01 * min(choice["scores"].values())
        assert f"{choice['chosen']}: {choice['scores'][choice['chosen']]:.3f}" in printed


def test_two_processes_give_the_same_classifier_and_gallery(folder_run):
    given = [
        f"--data={folder_run.parent}/data",
        f"--filters={folder_run}/filters.safetensors",
        "--out=two",
    ]
    command = [*helpers.PROGRAM, "run", "folder", *given, "--devices=2"]
    subprocess.run(command, env=os.environ | helpers.LOOPBACK, check=True, timeout=300)
    one, two = (
        Classifier.load_from_checkpoint(f / "classifier.ckpt") for f in (folder_run, Path("two"))
    )
    images = torch.rand(4, 3, 16, 16)
    assert_close(two(images), one(images), atol=0.02, rtol=0.02)
    gallery = json.loads(Path("two/classifier/gallery.json").read_text())
    assert gallery["mistakes"][0]["name"] == "test/down/50.png"
    assert gallery["doubted"][0]["name"] == "train/<b>across/7.png"


def test_the_report_names_the_mislabelled_images(folder_run, command):
    gallery = json.loads((folder_run / "classifier/gallery.json").read_text())
    assert [case["name"] for case in gallery["mistakes"]] == ["test/down/50.png"]
    assert gallery["doubted"][0]["name"] == "train/<b>across/7.png"
    command("report", folder_run)
    page = Path("report.html").read_text("utf-8")
    assert "train/&lt;b&gt;across/7.png" in page
    assert "<b>across" not in page
    assert page.count('alt="Its evidence"') == 6


@pytest.mark.parametrize("views", [False, "max", "turns", "all", "tilts"])
def test_the_evidence_adds_up_to_the_logit(folder_run, views):
    model = Classifier.load_from_checkpoint(folder_run / "classifier.ckpt")
    network, images, classes = model.network, torch.rand(3, 3, 16, 16), torch.tensor([0, 1, 1])
    network.mirror_average = views
    added = network(images).detach() - network.bias.detach()
    expected = (added - added.mean(1, keepdim=True))[range(3), classes]
    assert_close(evidence(network, images, classes).sum((1, 2)), expected, atol=1e-3, rtol=1e-3)


def test_the_export_includes_mirror_averaging_and_colour_histograms(folder_run, command):
    model = Classifier.load_from_checkpoint(folder_run / "classifier.ckpt")
    assert model.network.mirror_average
    command("export", folder_run / "classifier.ckpt", "--program=model.pt2")
    images = torch.from_numpy(helpers.gratings(3, 2, 16, seed=1)[0]).permute(0, 3, 1, 2) / 255
    exported = torch.export.load("model.pt2").module()
    assert_close(
        exported(images.contiguous()), model(images).detach().softmax(1), atol=1e-3, rtol=1e-3
    )


def test_a_regression_on_non_square_images_reaches_the_report(command):
    values = np.random.RandomState(0).rand(60)
    pixels = helpers.gratings(60, 2, 18)[0][:, :10] * (0.3 + 0.7 * values[:, None, None, None])
    np.savez("data.npz", images=pixels.astype(np.uint8), labels=10 * values)
    command("run", "folder", "--data=data.npz", "--out=run", SMALL)
    r2 = helpers.results(Path("run"))["test"]["r2"]
    command("report", "run")
    page = Path("report.html").read_text("utf-8")
    assert r2 > 0.7
    assert f"<b>{r2:.3f}</b>" in page
    assert "Predictions against labels" in page
