"""A DataModule for each source of images.

Each repeats the arguments of `ImageDataModule`, which documents them. With typed `**kwargs`,
LightningCLI would not know their defaults, and would leave them out of saved configs.
"""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np

from hebblightning.data import memory, scale, splits, summary
from hebblightning.data.base import ImageDataModule
from hebblightning.data.collection import Collection
from hebblightning.data.options import Options
from hebblightning.data.published import cifar10, imagenet32, photos
from hebblightning.data.reading import Reading
from hebblightning.errors import require


class CIFAR10DataModule(ImageDataModule):
    """CIFAR-10, with 45,000 training and 5,000 validation images as in the paper.

    Args:
        path: The Python or the binary version, unpacked or not, or a folder that contains it.
            Without a path, the data set is downloaded to the cache.
        download: Download the data set to `path` if it is not there.

    Example:
        ```python
        data = CIFAR10DataModule("~/data/cifar10", download=True, refit=True)
        ```
    """

    def __init__(
        self,
        path: str | Path | None = None,
        download: bool = False,
        *,
        batch_size: int = 300,
        refit: bool = False,
        mirror: bool = False,
        val_fraction: float = 0.1,
        split_seed: int = 0,
        limit: int | None = None,
        labelled: float = 1.0,
    ) -> None:
        super().__init__(batch_size, refit, mirror, val_fraction, split_seed, limit, labelled)
        self.path, self.download = path, download

    def _read(self) -> Collection:
        return cifar10.read(self.path, self.download)


class ImageNet32DataModule(ImageDataModule):
    """ImageNet at 32×32 pixels, with `val_data` as the test set.

    The files are converted once to a memory-mapped store in the cache.

    Args:
        path: A folder with `train_data_batch_1`, ... and `val_data`, as pickles or `.npz` files.
            They may be inside zip files.
    """

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        batch_size: int = 300,
        refit: bool = False,
        mirror: bool = False,
        val_fraction: float = 0.1,
        split_seed: int = 0,
        limit: int | None = None,
        labelled: float = 1.0,
    ) -> None:
        super().__init__(batch_size, refit, mirror, val_fraction, split_seed, limit, labelled)
        self.path = path

    def _read(self) -> Collection:
        return imagenet32.read(self.path)


class PhotosDataModule(ImageDataModule):
    """The demo's task: tell which of scikit-image's photographs a 32×32 crop comes from.

    Args:
        crops: The number of training crops from each photograph. There are a quarter as many
            test crops.
    """

    def __init__(
        self,
        crops: int = 600,
        *,
        batch_size: int = 300,
        refit: bool = False,
        mirror: bool = False,
        val_fraction: float = 0.1,
        split_seed: int = 0,
        limit: int | None = None,
        labelled: float = 1.0,
    ) -> None:
        super().__init__(batch_size, refit, mirror, val_fraction, split_seed, limit, labelled)
        require(4 <= crops <= 100_000, f"crops must be from 4 to 100,000, not {crops}.")
        self.crops = crops

    def _read(self) -> Collection:
        return photos.read(self.crops, self.split_seed)


class _UserDataModule(ImageDataModule):
    """The base class for a user's own data, which may be small, unbalanced and not yet split."""

    test_fraction: float

    def _hold_out(self, collection: Collection, rows: np.ndarray, fraction: float) -> np.ndarray:
        return splits.hold_out(collection.labels, rows, fraction, self.split_seed)

    def step_size(self) -> int:
        """Return the batch size, reduced for a small data set so that an epoch has 20 steps."""
        return min(self.batch_size, max(len(self.split("train")) // 20, 4))


class ArrayDataModule(_UserDataModule):
    """Images from a NumPy array or a tensor.

    Test and validation sets are held out from each class.

    Args:
        images: Numbers of shape (n, C, H, W), (n, H, W, C) or (n, H, W).
        labels: A number or a name for each image. -1 and NaN mark an image without a label.
        axes: `nchw` or `nhwc`. It is needed only if the shape is ambiguous.
        channels: For images with four bands, 3 treats the fourth as transparency and 4 keeps it.
        task: By default, `regression` if some labels are not whole numbers, and `classes`
            otherwise.
        test_fraction: The fraction of each class that is held out for testing, if the data has
            no test or validation split.

    Example:
        ```python
        data = ArrayDataModule(torch.rand(100, 3, 32, 32), torch.arange(100) % 10)
        ```
    """

    def __init__(
        self,
        images: object,
        labels: object = None,
        axes: Literal["nchw", "nhwc"] | None = None,
        channels: int | None = None,
        task: Literal["classes", "regression"] | None = None,
        *,
        batch_size: int = 300,
        refit: bool = False,
        mirror: bool = False,
        val_fraction: float = 0.1,
        split_seed: int = 0,
        limit: int | None = None,
        labelled: float = 1.0,
        test_fraction: float = splits.TEST_FRACTION,
    ) -> None:
        super().__init__(batch_size, refit, mirror, val_fraction, split_seed, limit, labelled)
        self.test_fraction = splits.checked_fraction("test_fraction", test_fraction)
        options = Options(channels=channels, axes=axes, task=task)
        self._collection = memory.collect(images, labels, options)

    def _read(self) -> Collection:
        given = self._collection
        labels = given.labels if given.labelled else None
        rows = splits.with_test_set(given.splits, labels, self.test_fraction, self.split_seed)
        return replace(given, splits=rows, scale=scale.estimate(given.pixels, rows["train"]))


class FolderDataModule(_UserDataModule):
    """Images from files, in the layout in which they were downloaded.

    The manual's page "Your own images" lists the layouts that are recognised.

    Args:
        path: A folder, an archive, a file of arrays, a table or a manifest.
        size: The side, or (height, width), that images are scaled and cropped to. By default,
            images of one size up to 96×96 are left as they are, and others become 64×64.
        channels: The number of bands. By default, as many as the images have.
        labels: The table or array of labels, or a glob for several, such as `lists/*1.txt`.
        label_column: The column of labels, given by its header or by its number from 1.
        encoding: The code page of tables that are not Unicode, such as `cp1251`.
        axes: `nchw` or `nhwc`. It is needed only if an array's shape is ambiguous.
        skip_unreadable: Leave out missing or damaged images, instead of raising an error.
        layout: The name of the layout to use, if several fit.
        ignore: Globs for files and folders to leave out.
        pattern: The paths to read, relative to `path`, such as `{split}/*/{label}/*.png`.
        resplit: Pool the labelled images of all splits, and hold out a new test set.
        task: By default, `regression` if some labels are not whole numbers, and `classes`
            otherwise.
        test_fraction: The fraction of each class that is held out for testing, if the data has
            no test or validation split.

    Example:
        ```python
        data = FolderDataModule("~/data/flowers.zip", size=48)
        print(data.describe())
        ```
    """

    def __init__(
        self,
        path: str | Path | None = None,
        size: int | tuple[int, int] | None = None,
        channels: int | None = None,
        labels: str | Path | None = None,
        label_column: str | int | None = None,
        encoding: str | None = None,
        axes: Literal["nchw", "nhwc"] | None = None,
        skip_unreadable: bool = False,
        layout: str | None = None,
        ignore: str | list[str] | None = None,
        resplit: bool = False,
        task: Literal["classes", "regression"] | None = None,
        pattern: str | None = None,
        *,
        batch_size: int = 300,
        refit: bool = False,
        mirror: bool = False,
        val_fraction: float = 0.1,
        split_seed: int = 0,
        limit: int | None = None,
        labelled: float = 1.0,
        test_fraction: float = splits.TEST_FRACTION,
    ) -> None:
        super().__init__(batch_size, refit, mirror, val_fraction, split_seed, limit, labelled)
        self.test_fraction = splits.checked_fraction("test_fraction", test_fraction)
        self.path = path
        self.options = Options.of(
            size=size,
            channels=channels,
            labels=labels,
            label_column=label_column,
            encoding=encoding,
            axes=axes,
            skip_unreadable=skip_unreadable,
            layout=layout,
            ignore=ignore,
            resplit=resplit,
            task=task,
            pattern=pattern,
        )

    @cached_property
    def _reading(self) -> Reading:
        return Reading(self.path, self.options, self.test_fraction, self.split_seed)

    def _read(self) -> Collection:
        return self._reading.collection

    def describe(self) -> str:
        """Return a few lines that describe the layout, the splits, the classes and the pixels."""
        return summary.short(self._reading)

    def write_manifest(self, path: str | Path) -> None:
        """Write every image's path, split and label as CSV, which can later be given as `path`."""
        self._reading.manifest.write(Path(path))
