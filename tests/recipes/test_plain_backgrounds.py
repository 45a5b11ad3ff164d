"""A network's output must not depend on how its arithmetic rounds a plain background."""

import numpy as np
import pytest
import torch

from hebblightning import Backbone

SMALL = "layers.model={num_filters: 16, patches: 10000, components: 8}"


def write_squares_on_white(channels):
    images = np.full((40, 32, 32, channels), 255, np.uint8)
    images[:, 12:20, 12:20] = np.random.default_rng(0).integers(0, 256, (40, 8, 8, channels))
    np.savez("data.npz", images=images, labels=np.arange(40) % 2)
    return images


@pytest.mark.parametrize("threshold", [0, 0.001])
def test_a_stack_without_a_threshold_gets_a_warning(command, caplog, threshold):
    write_squares_on_white(3)
    setting = f"filters.encoding.threshold={threshold}"
    command("run", "quick", "--data=data.npz", "--out=run", SMALL, setting)
    assert ("only rounding errors" in caplog.text) == (threshold == 0)


@pytest.mark.parametrize("window", [3, 7])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("recipe", ["folder", "quick"])
def test_the_kernels_agree_with_pytorch_on_a_white_background(command, recipe, channels, window):
    images = write_squares_on_white(channels)
    command("run", recipe, "--data=data.npz", "--out=run", SMALL, f"filters.model.window={window}")
    backbone, pixels = Backbone.load("run"), torch.from_numpy(images).permute(0, 3, 1, 2)
    expected = backbone(pixels, kernels="torch")
    error = (backbone(pixels) - expected).norm() / expected.norm()
    assert error < 1e-3
