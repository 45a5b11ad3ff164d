"""Image files in any format, mode and orientation decode to the expected pixels."""

import helpers
import numpy as np
import pytest
from PIL import Image

from hebblightning.data import FolderDataModule
from hebblightning.data.decoders import image_files
from hebblightning.data.decoders.pixel_format import PixelFormat
from hebblightning.errors import InputError
from hebblightning.support import limits

CLEAN = helpers.gratings(2, side=16)[0][1, :12]
GREY = CLEAN[..., 0].copy()


@pytest.mark.parametrize(
    ("name", "mode", "options", "tolerance"),
    [
        ("a.PNG", "RGB", {}, 0),
        ("a.bmp", "RGB", {}, 0),
        ("a.TIFF", "RGB", {}, 0),
        ("a.webp", "RGB", {"lossless": True}, 0),
        ("a.JPG", "RGB", {"quality": 100, "subsampling": 0}, 4),
        ("a.png", "RGBA", {}, 0),
        ("a.tif", "CMYK", {}, 0),
        ("a.jpeg", "CMYK", {"quality": 100}, 4),
        ("png named.jpg", "RGB", {"format": "PNG"}, 0),
    ],
)
def test_formats_and_modes(tmp_path, name, mode, options, tolerance):
    helpers.save(tmp_path / name, Image.fromarray(CLEAN).convert(mode), **options)
    found = FolderDataModule(tmp_path)._read().pixels
    assert np.abs(found[0].astype(int) - CLEAN).max() <= tolerance


def test_a_palette(tmp_path):
    image = Image.fromarray(np.arange(192, dtype=np.uint8).reshape(12, 16))
    image.putpalette(CLEAN.tobytes())
    assert np.array_equal(
        image_files.decode(helpers.save(tmp_path / "a.png", image), PixelFormat(None, 3)), CLEAN
    )


def test_transparency_is_white(tmp_path):
    path = helpers.save(tmp_path / "a.png", np.dstack([CLEAN, np.zeros_like(GREY)]))
    assert (image_files.decode(path, PixelFormat(None, 3)) == 255).all()


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("a.png", GREY * np.uint16(257)),
        ("a.tif", GREY * np.uint16(257)),
        ("a.tif", GREY / np.float32(255)),
    ],
)
def test_sixteen_bits_and_floats(tmp_path, name, values):
    helpers.save(tmp_path / name, values)
    found = FolderDataModule(tmp_path)._read()
    assert np.array_equal(found.pixels[0], values[..., None])
    assert np.allclose(found.scale.apply(found.tensor)[0] * 255, GREY[..., None])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_exif_rotation(tmp_path, name, orientation, turns):
    exif = Image.Exif()
    exif[274] = orientation
    helpers.save(tmp_path / name, np.rot90(CLEAN, turns).copy(), exif=exif, lossless=True)
    assert np.array_equal(FolderDataModule(tmp_path)._read().pixels[0], CLEAN)


def test_mixed_sizes_are_scaled_and_cropped_about_the_centre(tmp_path):
    wide = np.zeros((100, 400), np.uint8)
    wide[:, 140:260] = 200
    helpers.save(tmp_path / "wide.png", wide)
    helpers.save(tmp_path / "tall.png", np.dstack([wide.T[::2, ::2]] * 3))
    found = FolderDataModule(tmp_path)._read().pixels
    assert found.shape == (2, 64, 64, 3)
    assert (found == 200).all()
    assert FolderDataModule(tmp_path, size=(8, 6), channels=1)._read().pixels.shape == (2, 8, 6, 1)


def test_too_many_pixels_are_refused_from_the_header(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_PIXELS", 100)
    with pytest.raises(InputError, match="limit of 100 pixels"):
        image_files.describe(helpers.save(tmp_path / "a.png", CLEAN))


def test_postscript_is_never_handed_to_an_interpreter(tmp_path):
    with pytest.raises(InputError, match="is not a PNG"):
        image_files.decode(
            helpers.save(tmp_path / "a.png", CLEAN, format="EPS"), PixelFormat(None, 3)
        )
