"""The mirrored, turned and tilted views of an image."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from hebblightning.views import VIEWS, View

SHAPES = [(9, 9), (6, 14), (1, 5)]


@pytest.mark.parametrize(("height", "width"), SHAPES)
@pytest.mark.parametrize("view", VIEWS["tilts"])
def test_a_tilt_equals_grid_sample(view, height, width):
    images = torch.randint(256, (2, 3, height, width), dtype=torch.uint8)
    cos, sin = math.cos(math.radians(view.degrees)), math.sin(math.radians(view.degrees))
    rotation = torch.tensor([[cos, -sin * height / width, 0], [sin * width / height, cos, 0]])
    grid = F.affine_grid(rotation.expand(2, 2, 3), images.shape, align_corners=False)
    expected = F.grid_sample(images / 255, grid, padding_mode="border", align_corners=False)
    assert_close(view.of(images), expected)
    assert_close(view.of(images / 255), expected)


def test_a_rotation_is_anticlockwise():
    images = torch.rand(2, 7, 7)
    assert_close(View(degrees=90).of(images), images.rot90(1, (-2, -1)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("view", [*VIEWS["all"], *VIEWS["tilts"]])
def test_undo_is_the_transpose_of_a_view_and_keeps_the_sum(view, shape):
    images = torch.rand(2, *shape)
    maps = torch.rand_like(view.of(images))
    assert_close((view.undo(maps) * images).sum(), (maps * view.of(images)).sum())
    assert_close(view.undo(maps).sum((1, 2)), maps.sum((1, 2)))
