"""The classifier with a ridge readout: what it chooses, and what it leaves as it was given."""

import logging

import helpers
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from hebblightning import Classifier, learn_filters
from hebblightning.data import ArrayDataModule
from hebblightning.errors import InputError
from hebblightning.modules.classifier import selection
from hebblightning.readouts import Ridge
from hebblightning.views import VIEWS

READING = {"pool": "gaussian", "pool_window": 1, "pool_stride": 1, "sqrt": True}
AUTO = {"readout": "ridge", "pool_grid": "auto", "mirror_average": "auto", "tones": "auto"}


@pytest.fixture(scope="module")
def bank():
    images = helpers.gratings(120, 4, 14)[0]
    return learn_filters(
        images, patches=30_000, minibatch=200, window=[3, 4], num_filters=8, whiten=True
    )


def fit(bank, data, **options):
    model = Classifier(bank, **READING | AUTO | options)
    helpers.trainer(max_epochs=5).fit(model, data)
    return model


def chosen(model):
    return {choice["question"]: choice["chosen"] for choice in model.fit_history.ridge["choices"]}


def loader(*arrays):
    return DataLoader(TensorDataset(*map(torch.from_numpy, arrays)), 20)


def noise(count, shape=(14, 14)):
    return np.random.RandomState(0).randint(60, 120, (count, *shape, 3)).astype(np.uint8)


def test_mirrors_that_change_the_label_are_not_averaged(bank):
    model = fit(bank, helpers.small_data())  # a mirror swaps two of the four directions
    assert chosen(model)["views"] == "as it is"
    assert (
        helpers.trainer().test(model, helpers.small_data(), verbose=False)[0]["test/top1_error"]
        == 0
    )
    assert len(model.fit_history.epochs) == 1


def test_views_that_keep_the_label_are_averaged_and_saved(bank):
    pixels = helpers.gratings(160, 2, 14)[0]
    pixels = np.where(np.arange(160)[:, None, None, None] % 4 < 2, pixels // 16, 0) + noise(160)
    model = fit(bank, ArrayDataModule(pixels, np.arange(160) % 4 // 2), tones=False)
    assert chosen(model)["views"] != "as it is"
    model.trainer.save_checkpoint("ridge.ckpt")
    images = torch.rand(3, 3, 14, 14)
    seen = VIEWS[model.network.mirror_average][1].of(images)
    assert_close(
        Classifier.load_from_checkpoint("ridge.ckpt")(seen), model(images), atol=1e-3, rtol=0
    )


def test_brightness_is_found_by_the_tones(bank):
    labels = np.arange(80) % 2
    data = ArrayDataModule(noise(80) * (1 + labels[:, None, None, None]).astype(np.uint8), labels)
    blind, seeing = (fit(bank, data, tones=tones).fit_history.ridge for tones in (False, "auto"))
    assert seeing["left_out"]["top1_error"] == 0
    assert blind["left_out"]["top1_error"] > 25


def test_the_place_of_a_mark_is_found_by_the_grid(bank):
    pixels, labels = noise(80), np.arange(80) % 2
    pixels[::2, 3:6, 5:8] = pixels[1::2, 8:11, 5:8] = 250
    model = fit(bank, ArrayDataModule(pixels, labels))
    assert chosen(model)["pooling"] != "whole picture"
    assert model.fit_history.ridge["left_out"]["top1_error"] == 0


def test_what_is_given_is_not_searched(bank):
    given = {"pool_grid": 2, "mirror_average": "turns", "tones": True, "readout": Ridge(0.7)}
    model = fit(bank, helpers.small_data(), **given)
    assert (chosen(model), model.fit_history.ridge["penalty"]) == ({}, 0.7)
    assert (
        model.network.mirror_average,
        [output.grid for output in model.network.backbone.outputs],
    ) == ("turns", [2, 2])


def test_other_readouts_take_auto_as_one_view_without_tones(bank):
    model = fit(bank, helpers.small_data(), readout="whitened")
    assert (model.network.mirror_average, model.network.color_histogram) == (False, None)


@pytest.mark.parametrize("mirror", [False, True])
def test_shuffled_labels_score_at_chance_and_warn(bank, mirror, caplog):
    labels = np.random.RandomState(1).permutation(400) % 4
    data = ArrayDataModule(helpers.gratings(400, 4, 14)[0], labels, mirror=mirror)
    model = fit(bank, data, mirror_average=mirror or "auto")
    with caplog.at_level(logging.WARNING):
        helpers.trainer().test(model, data, verbose=False)
    assert model.fit_history.ridge["left_out"]["top1_error"] > 68
    assert "no better than always guessing" in caplog.text


def test_a_wrong_label_is_doubted_most(bank):
    pixels, labels = helpers.gratings(96, 4, 14)
    labels[17] = 3
    first = fit(bank, loader(pixels, labels)).fit_history.ridge["doubted"][0]
    assert (first["number"], first["label"], first["prediction"]) == (17, 3, 1)


def test_a_regression_is_in_the_labels_units(bank):
    values = np.linspace(0, 1, 100)
    pixels = noise(100) + (100 * values[:, None, None, None]).astype(np.uint8)
    model = fit(bank, loader(pixels, 500 + 30 * values))
    predicted = model(torch.from_numpy(pixels).permute(0, 3, 1, 2))[:, 0].detach()
    assert np.abs(predicted.numpy() - 500 - 30 * values).mean() < 1
    assert model.fit_history.ridge["left_out"]["r2"] > 0.95
    model.network.weight.data *= 10
    model.trainer.save_checkpoint("steep.ckpt")
    steep = Classifier.load_from_checkpoint("steep.ckpt")
    ends = steep(torch.from_numpy(pixels).permute(0, 3, 1, 2)).aminmax()
    assert [end.item() for end in ends] == pytest.approx([500, 530])


def test_oblong_images_are_never_turned(bank):
    data = ArrayDataModule(noise(40, (10, 16)), np.arange(40) % 2)
    assert "turned" not in fit(bank, data).fit_history.ridge["choices"][0]["scores"]
    with pytest.raises(InputError, match="square"):
        fit(bank, data, mirror_average="turns")


def test_a_learning_rate_changes_nothing(bank, caplog):
    plain, rated = (fit(bank, helpers.small_data(), learning_rate=rate) for rate in (None, 5))
    assert torch.equal(plain.network.weight, rated.network.weight)
    assert "no learning_rate" in caplog.text


@pytest.mark.parametrize("readout", ["ridge", "whitened"])
def test_the_stronger_of_two_mirror_images_is_read_in_the_fit_as_after_it(bank, readout):
    data = helpers.small_data(classes=2)
    model = fit(bank, data, mirror_average="max", readout=readout, learning_rate=1)
    images = torch.rand(3, 3, 14, 14)
    assert_close(model(images.flip(3)), model(images))
    assert helpers.trainer().test(model, data, verbose=False)[0]["test/top1_error"] == 0


def choose_views(levels, training_images):
    """Choose the views on a sample of 200 images, given how noisy each option's features are."""
    targets = torch.eye(2)[torch.arange(200) % 2]
    noise = torch.randn(200, 5, generator=torch.Generator().manual_seed(0))
    data = selection.SearchData(
        lambda average: targets[:, :1] + levels[average] * noise,
        targets,
        [(1, 5)],
        [0.1],
        square=False,
        training_images=training_images,
    )
    space = selection.SearchSpace(views=True, blocks=[False], histogram=False)
    return selection.choose(space, selection.Candidate(), data)


@pytest.mark.parametrize("ahead", ["max", "flips"])
@pytest.mark.parametrize("training_images", [200, 50_000])
def test_on_a_large_set_more_than_a_plain_mirror_needs_a_clear_lead(training_images, ahead):
    levels = {False: 0.8, True: 0.5, "max": 0.8, "flips": 0.8, ahead: 0.49}
    expected = ahead if training_images == 200 else True
    assert choose_views(levels, training_images)[0].views == expected


@pytest.mark.parametrize(
    ("training_images", "mirrored", "tilted", "expected"),
    [
        (50_000, 0.8, 0.3, "tilts"),
        (50_000, 0.8, 0.49, False),
        (50_000, 0.4, None, True),
        (200, 0.8, None, False),
    ],
)
def test_tilts_are_tried_on_a_large_set_that_mirrors_do_not_help(
    training_images, mirrored, tilted, expected
):
    levels = {False: 0.5, True: mirrored, "max": 0.8, "flips": 0.8, "tilts": tilted}
    best, (choice,) = choose_views(levels, training_images)
    assert best.views == expected
    assert ("tilted" in choice["scores"]) == (tilted is not None)


def test_the_sample_of_many_classes_has_many_images_of_a_few(bank, monkeypatch):
    seen, choose = [], selection.choose
    monkeypatch.setattr(selection, "SAMPLE_SIZE", 50)
    monkeypatch.setattr(selection, "choose", lambda *all: seen.append(all[2]) or choose(*all))
    fit(bank, ArrayDataModule(noise(500), np.arange(500) % 50, refit=True))
    assert seen[0].targets.sum(0).count_nonzero() <= 10
