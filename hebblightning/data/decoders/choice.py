"""Choose the size, the number of bands and the dtype in which a data set is stored."""

import logging
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from hebblightning.data.decoders import arrays, image_files
from hebblightning.data.decoders.image_files import EncodedImage, ImageFile
from hebblightning.data.decoders.pixel_format import Header, PixelFormat
from hebblightning.data.decoders.sources import ArraySlice, Sources
from hebblightning.data.options import MAX_BANDS, Options
from hebblightning.data.scale import HIGHEST, LOWEST, Scale
from hebblightning.errors import InputError, require
from hebblightning.support.text import some

log = logging.getLogger(__name__)

LARGEST_KEPT, DEFAULT_SIDE = 96, 64
_ENCODED_SAMPLE, _ALPHA_SAMPLE = 1024, 16


@dataclass
class Census:
    """A count of the image headers in a data set.

    Attributes:
        headers: The number of images with each header.
        examples: A few images with each header.
        names: The name of the first image with each header, for messages.
        stacks: The arrays that hold many images, by name.
    """

    headers: Counter[Header] = field(default_factory=Counter)
    examples: dict[Header, list[ImageFile | np.ndarray]] = field(default_factory=dict)
    names: dict[Header, object] = field(default_factory=dict)
    stacks: dict[object, np.ndarray] = field(default_factory=dict)

    def add(self, header: Header, name: object, image: ImageFile | np.ndarray, count: int) -> None:
        self.headers[header] += count
        self.names.setdefault(header, name)
        if len(examples := self.examples.setdefault(header, [])) < _ALPHA_SAMPLE:
            examples.append(image)

    def add_array(self, name: object, array: np.ndarray, count: int) -> None:
        header = Header.of(array.shape[1:], array.dtype)
        self.add(header, name, array[:: -(-len(array) // _ALPHA_SAMPLE)], count)
        self.stacks[name] = array


def census(sources: Sources, count: int | None = None) -> Census:
    """Count the headers of the first `count` images, or of all, without decoding them."""
    found, errors, sampled = Census(), [], 0
    for part in sources.parts(1024, count):
        if isinstance(part, ArraySlice):
            found.add_array(part.path, part.array, len(part.rows))
            continue
        results = image_files.attempt(image_files.describe, part)
        for image, result in zip(part, results, strict=True):
            if isinstance(result, InputError):
                errors.append(result)
            else:
                found.add(result, image, image, 1)
        sampled += len(part) * isinstance(part[0], EncodedImage)
        if sampled >= _ENCODED_SAMPLE:  # more would mean reading every parquet file twice
            break
    if not found.headers:
        raise InputError(f"No image can be read: {errors[0]} Convert the images to PNG or JPEG.")
    return found


def _choose_size(found: Census) -> tuple[int, int]:
    """Return the size that most images have if it is small, and the default size otherwise."""
    sizes = Counter[tuple[int, int]]()
    for header, count in found.headers.items():
        sizes[header.size] += count
    usual, count = sizes.most_common(1)[0]
    kept = count > sizes.total() / 2 and max(usual) <= LARGEST_KEPT
    return usual if kept else (DEFAULT_SIDE, DEFAULT_SIDE)


def _white_of_arrays(found: Census) -> tuple[float | None, bool]:
    deep = {name: array for name, array in found.stacks.items() if array.dtype != np.uint8}
    return arrays.white_of(list(deep.values()), next(iter(deep))) if deep else (None, False)


def _choose_dtype(found: Census) -> tuple[str, float | None]:
    """Return the narrowest dtype that holds every image without loss, and its value of white."""
    white, narrow = _white_of_arrays(found)
    if narrow:
        return "uint8", white
    examples = {header.dtype: name for header, name in found.names.items()}
    if len(examples) > 1:
        kinds = ", ".join(f"{name} is {dtype}" for dtype, name in examples.items())
        log.warning(f"{kinds}. They share one scale, so check that their values can be compared.")
    dtype = next(name for name in ("float32", "uint16", "uint8") if name in examples)
    return dtype, white or {"float32": 1.0, "uint16": 65535.0}.get(dtype)


def _fourth_is_alpha(found: Census, target: PixelFormat) -> bool:
    """Return whether the fourth band is transparency.

    Transparency is mostly fully opaque or fully clear, unlike a measurement such as near infrared.
    """
    header = next(header for header in found.headers if header.bands == 4)
    own = replace(target, size=None, bands=4)
    examples = found.examples[header]
    decoded = [e if isinstance(e, np.ndarray) else image_files.decode(e, own) for e in examples]
    fourth = np.concatenate([values[..., 3].ravel() for values in decoded])
    opaque = fourth == (255 if header.dtype == "uint8" else target.white)
    if opaque.any() and (opaque | (fourth == 0)).mean() > 0.5:
        return True
    name = found.names[header]
    if header.dtype == "uint8" and str(name).lower().endswith((".tif", ".tiff")):
        log.warning(
            f"{name} marks its fourth band as transparency, so it is read as transparency. If it "
            "is a measurement, set data.channels=4."
        )
        return True
    log.warning(
        f"The fourth band of {name} is read as a measurement. "
        "If it is transparency, set data.channels=3."
    )
    return False


def _choose_bands(found: Census, target: PixelFormat) -> int:
    counts = {3 if header.alpha else header.bands for header in found.headers}
    if all(header.bands == 4 for header in found.headers):
        may_be_alpha = all(header.alpha for header in found.headers)
        return 3 if may_be_alpha and _fourth_is_alpha(found, target) else 4
    examples = {header.bands: name for header, name in found.names.items()}
    kinds = some([f"{name} has {bands}" for bands, name in examples.items()], 3)
    require(
        len(counts) == 1 or counts == {1, 3},
        f"The images differ in their bands: {kinds}. Leave some out with data.ignore, or set "
        "data.channels.",
    )
    require(max(counts) <= MAX_BANDS, f"{kinds} bands. Keep at most {MAX_BANDS:,}.")
    if paged := next((header for header in found.headers if header.paged), None):
        log.warning(
            f"The {paged.bands} pages of {found.names[paged]} are read as its bands. To read only "
            "the first page, set data.channels=1."
        )
    return max(counts)


def _dtype_of_trained(found: Census, scale: Scale) -> tuple[str, float | None]:
    """Return the dtype and the value of white that suit a network trained with `scale`."""
    if scale != Scale():
        return "float32", scale.white
    return "uint8", _white_of_arrays(found)[0]


def scale_for(found: Census, trained: Scale) -> Scale:
    """Return the scale for new images, given that of a network's training images.

    Arrays of floats from 0 to 1 are taken as they are, whatever stood for white in training.
    """
    arrays_only = found.stacks and all(header.dtype == "float32" for header in found.headers)
    in_range = arrays_only and all(
        array.dtype.kind == "f" and array.min() >= LOWEST and array.max() <= HIGHEST
        for array in found.stacks.values()
    )
    return Scale(0.0, 1.0, "float32") if in_range and trained.white else trained


def choose(found: Census, options: Options, trained: Scale | None = None) -> PixelFormat:
    """Return the format to decode into.

    If `trained` is the scale of a trained network, values are read as its training images were.
    """
    depth = _choose_dtype(found) if trained is None else _dtype_of_trained(found, trained)
    target = PixelFormat(options.size or _choose_size(found), 1, *depth)
    return replace(target, bands=options.channels or _choose_bands(found, target))
