"""DataModules. Each serves both LightningModules, and ordinary batches to any other."""

from hebblightning.data.base import ImageDataModule
from hebblightning.data.modules import (
    ArrayDataModule,
    CIFAR10DataModule,
    FolderDataModule,
    ImageNet32DataModule,
    PhotosDataModule,
)
from hebblightning.data.wrappers import ShadowDataModule, TransferDataModule

__all__ = [
    "ArrayDataModule",
    "CIFAR10DataModule",
    "FolderDataModule",
    "ImageDataModule",
    "ImageNet32DataModule",
    "PhotosDataModule",
    "ShadowDataModule",
    "TransferDataModule",
]
