"""A stage's summary.json, and the images that a report shows beside it."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import cast

import torch
from lightning import Callback, LightningModule, Trainer

from hebblightning.analysis import figures
from hebblightning.analysis.gallery import GALLERY, GALLERY_VERSION, explained, illustrated
from hebblightning.callbacks.resume import ResumableCheckpoint
from hebblightning.compat import fingerprints
from hebblightning.data import ImageDataModule
from hebblightning.data.images import ImageSet
from hebblightning.modules.base import Module
from hebblightning.modules.classifier import Classifier
from hebblightning.results import DataSummary, ShadowResult, StageSummary
from hebblightning.support import files

SUMMARY, SUMMARY_VERSION = "summary.json", 1
SAMPLE_IMAGE = "samples.png"

SHADOW_STRENGTHS = (1.0, 0.6, 0.3, 0.1)
"""The factors on the shadowed pixels for which the error is measured."""
SHADOW_IMAGES = 500
"""The most test images that are classified at each of those strengths."""
SHOWN_SAMPLES, SHOWN_MISTAKES, SHOWN_EVIDENCE_MAPS, SHOWN_REGRESSION_POINTS = 12, 12, 6, 1000
BATCH_IMAGES, BATCH_VALUES = 64, 2**21
"""The most images, and the most pixel values, that are given to the model at once."""


def read_summary(folder: Path) -> StageSummary:
    """Read the summary.json of the finished stage in `folder`."""
    return cast(StageSummary, files.read_json(folder / SUMMARY, SUMMARY_VERSION))


class Summary(Callback):
    """Writes summary.json after a stage's other files, and so marks the stage as finished.

    Args:
        folder: The stage's folder.
        last: The stage's last Trainer command, such as `test` after `fit`.
        clock: The callback that keeps the time of all attempts at the stage.
    """

    def __init__(self, folder: Path, last: str, clock: ResumableCheckpoint) -> None:
        self.folder, self.last, self.clock = folder, last, clock

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not (stage == self.last and trainer.is_global_zero and isinstance(pl_module, Module)):
            return
        device = trainer.strategy.root_device
        model = pl_module.to(device)
        data = trainer.datamodule  # type: ignore[attr-defined]
        if isinstance(data, ImageDataModule):
            data = data.serving(model)
        summary: dict[str, object] = {
            "kernels": model.backend.name,
            "devices": f"{trainer.world_size} × {device.type}",
            "data": _describe_data(data, model),
            "blocks": [{**b.settings, "shape": b.weight.shape} for b in model.bank().blocks],
        }
        if isinstance(model, Classifier):
            history = model.fit_history
            summary.update(
                history.results, history=history.epochs, features=history.feature_storage
            )
            if history.ridge:
                summary["ridge"] = history.ridge
        if isinstance(model, Classifier) and isinstance(data, ImageDataModule):
            if "test" in summary:
                clean, shadowed = _test_samples(model, data)
                files.write(self.folder / SAMPLE_IMAGE, _draw_samples(clean, shadowed))
                summary["shadow_strengths"] = _shadow_errors(model, clean)
            files.write_json(self.folder / GALLERY, _gallery(model, data), GALLERY_VERSION)
        summary["seconds"] = round(self.clock.seconds, 3)
        files.write_json(self.folder / SUMMARY, summary, SUMMARY_VERSION)


def _describe_data(data: object, model: Module) -> DataSummary:
    """Describe the training data. For a user's own DataModule, only a classifier knows anything."""
    summary: DataSummary = {
        "module": type(data).__name__,
        "training_images": None,
        "shape": None,
        "classes": [],
    }
    if isinstance(data, ImageDataModule):
        images = data.split("train")
        summary["training_images"] = len(images)
        summary["shape"], summary["classes"] = images.shape, images.collection.classes
        summary["test_images"] = len(data.sets.get("test", ()))
        # `refit` merges any validation split that the data set came with into the training split.
        has_validation = len(images.collection.splits.get("val", ())) > 0
        summary["validation_images_trained_on"] = has_validation and "val" not in data.sets
    elif isinstance(model, Classifier):
        summary["shape"], summary["classes"] = model.network.image_shape, model.classes
    return summary


def _batch_size(images: ImageSet) -> int:
    return max(min(BATCH_IMAGES, BATCH_VALUES // math.prod(images.shape)), 1)


def _gallery(model: Classifier, data: ImageDataModule) -> Mapping[str, object]:
    """Return the content of gallery.json: the individual images that a report shows."""
    history, network, training = model.fit_history, model.network, data.split("train")
    gallery: dict[str, object] = {}
    # `test` may be given other data than the fit, to which the stored image indices do not apply.
    if history.ridge and model.fingerprint and fingerprints.matches(model.fingerprint, training):
        gallery["doubted"] = illustrated(history.ridge["doubted"], training)
    if (predictions := history.test_predictions) is not None:
        images, task = data.test_sets()["test"], network.task
        gallery["mistakes"] = illustrated(predictions.worst(SHOWN_MISTAKES, task), images)
        typical = predictions.typical(SHOWN_EVIDENCE_MAPS, task)
        step = _batch_size(images)
        gallery["explained"] = [
            example
            for first in range(0, len(typical), step)
            for example in explained(typical[first : first + step], images, network)
        ]
        if not task.classes:
            gallery["points"] = predictions.typical(SHOWN_REGRESSION_POINTS, task)
    return gallery


def _test_samples(model: Classifier, data: ImageDataModule) -> tuple[ImageSet, ImageSet]:
    """Return the same evenly spaced sample of the clean and of the shadowed test images."""
    # A closed-form fit is so quick that classifying every view of the full sample would outlast it.
    count = (
        SHADOW_IMAGES // len(model.network.views) if model.readout.closed_form else SHADOW_IMAGES
    )
    clean, shadowed = data.test_sets().values()
    return clean.sample(count), shadowed.sample(count)


def _draw_samples(clean: ImageSet, shadowed: ImageSet) -> bytes:
    """Return a PNG file with a row of clean images above a row of the same images in shadow."""
    rows = []
    for title, images in (("Clean", clean), ("Shadowed", shadowed)):
        shown = images.sample(SHOWN_SAMPLES)
        rows.append((title, figures.tile(shown.images(torch.arange(len(shown))), SHOWN_SAMPLES)))
    return figures.png(figures.stack(rows))


def _top1_error(model: Classifier, images: ImageSet) -> float:
    mistakes = 0
    for indices in torch.arange(len(images)).split(_batch_size(images)):
        with torch.inference_mode():
            logits = model.evaluation_logits(images.images(indices, model.device))
        mistakes += int((logits.argmax(1).cpu() != images.labels(indices)).sum())
    return round(100 * mistakes / len(images), 4)


def _shadow_errors(model: Classifier, clean: ImageSet) -> list[ShadowResult]:
    """Return the top-1 error at each shadow strength. A regression has none."""
    if not model.classes:
        return []
    return [
        {"strength": s, "top1_error": _top1_error(model, clean.shaded(s)), "images": len(clean)}
        for s in SHADOW_STRENGTHS
    ]
