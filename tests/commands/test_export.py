import json
from pathlib import Path

import helpers
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from hebblightning import Classifier, Encoding, FilterBank, learn_filters

PIXELS = helpers.gratings(241)[0][200:]  # the test images of the `cifar` fixture
IMAGES = torch.tensor(PIXELS).permute(0, 3, 1, 2) / 255


@pytest.fixture
def all_options():
    """Save a checkpoint with whitening, a stack, a CONV block and every encoding option."""
    options = {"patches": 5000, "num_filters": 6, "whiten": True, "window": 2}
    lower = learn_filters(PIXELS, **options)
    upper = learn_filters(
        PIXELS, **options, below=lower, below_encoding=Encoding(power=1, pool_window=3)
    )
    data, conv = helpers.small_data(side=32), Classifier(num_filters=3, pool_grid=2)
    helpers.trainer().fit(conv, data)
    bank = FilterBank([*lower.blocks, *upper.blocks, *conv.bank().blocks])
    model = Classifier(
        bank,
        threshold=0.1,
        both_signs=True,
        pool="avg",
        pool_grid=2,
        sqrt=True,
        readout="whitened",
        learning_rate=3,
        mirror_average=True,
    )
    trainer = helpers.trainer()
    trainer.fit(model, data)
    trainer.save_checkpoint("all_options.ckpt")
    return "all_options.ckpt"


@pytest.fixture
def tilted(finished):
    """Save a checkpoint that averages over tilts."""
    bank, trainer = FilterBank.load(finished / "filters.safetensors"), helpers.trainer()
    model = Classifier(bank, pool_grid=2, readout="ridge", mirror_average="tilts")
    trainer.fit(model, helpers.small_data(40, side=32))
    trainer.save_checkpoint("tilted.ckpt")
    return "tilted.ckpt"


@pytest.mark.parametrize("kind", ["paper", "all_options", "tilted"])
def test_exports_give_the_checkpoints_probabilities(finished, command, kind, request):
    runtime = pytest.importorskip("onnxruntime")
    runtime.disable_telemetry_events()
    checkpoint = finished / "classifier.ckpt" if kind == "paper" else request.getfixturevalue(kind)
    command("export", checkpoint, "--onnx=net.onnx", "--program=net.pt2")
    model = Classifier.load_from_checkpoint(checkpoint)
    session = runtime.InferenceSession("net.onnx")
    program = torch.export.load("net.pt2").module()
    for images in (torch.cat([IMAGES, 0 * IMAGES[:1]]).contiguous(), IMAGES[:1].contiguous()):
        expected = model(images).softmax(1)
        assert_close(
            torch.tensor(session.run(None, {"images": images.numpy()})[0]),
            expected,
            atol=1e-3,
            rtol=0,
        )
        assert_close(program(images), expected, atol=1e-3, rtol=0)
    assert json.loads(session.get_modelmeta().custom_metadata_map["classes"]) == model.classes


def test_features_are_exported_from_a_checkpoint_or_a_filter_file(finished, cifar, command):
    command("export", finished / "classifier.ckpt", "--features=f.npy", "--data", cifar)
    network = Classifier.load_from_checkpoint(finished / "classifier.ckpt").network
    assert_close(torch.tensor(np.load("f.npy")[200:]), network.features(IMAGES), atol=1e-4, rtol=0)
    assert Path("f.csv").read_text("utf-8-sig").splitlines()[202] == "201,test,automobile"
    np.save("own.npy", PIXELS[:5, :20, :20])
    command("export", finished / "filters.safetensors", "--features=g.npy", "--data=own.npy")
    assert np.load("g.npy").shape == (5, 4 * 4 * 24)


@pytest.mark.parametrize("mirror_average", [True, "max", "turns", "tilts"])
def test_exported_features_are_those_that_the_linear_layer_reads(finished, command, mirror_average):
    bank = FilterBank.load(finished / "filters.safetensors")
    model = Classifier(bank, pool_grid=2, learning_rate=0.1, mirror_average=mirror_average)
    trainer = helpers.trainer()
    trainer.fit(model, helpers.small_data(40, side=32))
    trainer.save_checkpoint("averaging.ckpt")
    np.save("images.npy", PIXELS[:5])
    command("export", "averaging.ckpt", "--features=features.npy", "--data=images.npy")
    features = torch.tensor(np.load("features.npy"))
    logits = torch.nn.functional.linear(features, *model.network.readout())
    assert_close(logits, model(IMAGES[:5]), atol=1e-4, rtol=0)
    assert (features - model.network.features(IMAGES[:5])).abs().max() > 0.01
