"""The LightningModule that classifies: on frozen filters, or end to end as the CONV baseline."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from hebblightning.data.base import ImageDataModule
from hebblightning.data.cache import FeatureCache
from hebblightning.data.images import ImageSet
from hebblightning.errors import require, require_positive
from hebblightning.filters import FilterBank, assemble
from hebblightning.kernels import Kernels, select
from hebblightning.kernels.plain import full_precision
from hebblightning.kernels.specs import Encoding, Pool
from hebblightning.modules import architecture
from hebblightning.modules.base import Module
from hebblightning.modules.batches import Batch, Share, in_order, shuffled
from hebblightning.modules.conditioning import Conditioner
from hebblightning.modules.frozen import FrozenFeatures
from hebblightning.modules.metrics import ErrorRates
from hebblightning.modules.schedules import Schedule, rate_factor
from hebblightning.network import Network


class Classifier(Module):
    """Blocks of filters, pooling and a softmax layer.

    Arguments typed as lists take one value for all blocks, or one for each.

    Args:
        filters: Filter files (`FILE`, or `FILE#0,2` for some blocks) or a `FilterBank`. They stay
            frozen. Without them, CONV filters are trained end to end.
        window: W of the filters trained end to end.
        num_filters: K of the filters trained end to end.
        layer: `nnl` normalises patches and `conv` does not. By default, as the filters were made.
        stride: ST, the step between patches. With None it grows with the image: 2 from 49 pixels.
        power: n in ReLU(x - threshold) ** n. By default 40 for plain NNL-CONV, otherwise 1.
        threshold: Subtracted before the ReLU.
        both_signs: Use the negative of each filter too.
        pool: `max` or `avg`.
        pool_window: W_p.
        pool_stride: ST_p.
        pool_padding: Pad by half the pooling window.
        pool_grid: Pool to this many cells a side at any image size, in place of those three.
        sqrt: Take the square root of the pooled values.
        mirror_average: When not training, average the logits of an image and its mirror image.
        readout: `adam` as in the paper, or `whitened`: SGD as if on whitened frozen features.
        learning_rate: At its highest. By default 1e-4 for `adam` and 20 for `whitened`.
        schedule: The paper's `steps` or `steps-imagenet`, stretched to `max_epochs`; `linear`,
            which warms up and falls to 0; or `constant`.
        memory_gb: RAM for frozen features on a machine. By default 60% of what is free.
        disk_gb: Disk for features that exceed that. Beyond it they are computed at each step.
        kernels: `auto`, `float32`, `int16` or `torch`. Tests and predictions never use int16.
    """

    _KIND = "Classifier"

    def __init__(
        self,
        filters: str | Path | list[str] | FilterBank | None = None,
        window: int | list[int] = 4,
        num_filters: int | list[int] = 400,
        layer: Literal["nnl", "conv"] | None = None,
        stride: int | list[int] | None = 1,
        power: float | list[float] | None = None,
        threshold: float | list[float] = 0.0,
        both_signs: bool | list[bool] = False,
        pool: Pool | list[Pool] = "max",
        pool_window: int | list[int] = 11,
        pool_stride: int | list[int] = 2,
        pool_padding: bool = True,
        pool_grid: int | list[int] | None = None,
        sqrt: bool | list[bool] = False,
        mirror_average: bool = False,
        readout: Literal["adam", "whitened"] = "adam",
        learning_rate: float | None = None,
        schedule: Schedule = "steps",
        memory_gb: float | None = None,
        disk_gb: float | None = None,
        kernels: Kernels = "auto",
    ) -> None:
        arguments = dict(locals())
        super().__init__(kernels)
        self._remember(arguments)
        require_positive(learning_rate=learning_rate)
        for name in ("memory_gb", "disk_gb"):
            require(
                (arguments[name] or 0) >= 0, f"{name} must be at least 0, not {arguments[name]}."
            )
        self._filters, self.learns_filters = filters, filters is None
        self.network: Network = None  # type: ignore[assignment]  # its shape follows the data
        self._frozen: FrozenFeatures | None = None
        self._conditioner: Conditioner | None = None
        self._running = torch.zeros(3)  # this epoch's loss, mistakes and images
        self._history: list[dict[str, float]] = []
        self._results: dict[str, dict[str, Any]] = {}
        self._features_place: str | None = None

    @property
    def classes(self) -> list[str]:
        return self.network.classes

    @property
    def _whitened(self) -> bool:
        return bool(self.hparams["readout"] == "whitened")

    def bank(self) -> FilterBank:
        return self.network.bank()

    def _outline(self, data: ImageDataModule, planned: Mapping[str, FilterBank]) -> FilterBank:
        images, given = data._split("train"), self._filters
        classes = len(images.collection.classes)
        require(classes > 1, f"A classifier needs two classes or more, and the data has {classes}.")
        if given is None:
            require(not self._whitened, "readout: whitened needs frozen filters. Use adam.")
            bank = architecture.conv_bank(self.hparams, images.shape, self._seed)
        elif isinstance(given, FilterBank):
            bank = given
        else:
            bank = assemble(list(map(str, given if isinstance(given, list) else [given])), planned)
        chosen = architecture.encodings(self.hparams, bank, images.shape)
        architecture.require_fits(
            bank,
            chosen,
            images.shape,
            classes,
            min(data._batch_size(), len(images)),
            self._whitened,
        )
        return bank

    def _build(
        self, bank: FilterBank, encodings: list[Encoding], shape: Any, classes: list[str]
    ) -> None:
        options = self.learns_filters, self._whitened, self.hparams["mirror_average"]
        self.network = Network(bank, encodings, tuple(shape), classes, *options)
        self.errors = nn.ModuleDict(
            {name: ErrorRates(len(classes)) for name in ("val", "test", "shadow")}
        )

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage != "fit":
            return
        data, trainer = self._data, self.trainer
        require(
            trainer.max_epochs != -1 or trainer.max_steps > 0,
            "Set max_epochs: the schedule needs it.",
        )
        if "val" not in data._sets:
            trainer.limit_val_batches = 0
        bank, images = self._outline(data, {}), data._split("train")
        encodings = architecture.encodings(self.hparams, bank, images.shape)
        self._build(bank, encodings, images.shape, images.collection.classes)
        self._history = []

    def forward(self, images: Tensor) -> Tensor:
        """(n, C, H, H') images from 0 to 1 give (n, classes) logits."""
        backend = select(self.device, "torch" if self._kernels == "torch" else "float32")
        return self.network(images, backend)

    def _share(self, images: ImageSet) -> Share:
        return Share(images.on(self.device), self.global_rank, self.trainer.world_size, self.device)

    def loader(self, images: ImageSet, batch_size: int, training: bool) -> Iterable[Batch]:
        require(
            self.network is not None, "The classifier is not trained. Fit it, or give ckpt_path."
        )
        require(
            (images.shape, images.collection.classes) == (self.network.image_shape, self.classes),
            f"The classifier knows {len(self.classes)} classes of images shaped "
            f"{self.network.image_shape}, and this data has other classes or another shape. "
            "Use the data that it was trained on, or `hebblightning classify`.",
        )
        share = self._share(images)
        return shuffled(share, batch_size, self) if training else in_order(share, batch_size)

    def _features(self, share: Share) -> FeatureCache:
        if self._frozen is None:
            budget = self.hparams["memory_gb"], self.hparams["disk_gb"], self.trainer.num_devices
            self._frozen = FrozenFeatures(self.network, self._backend, *budget)
        return self._frozen.of(share)

    def on_train_start(self) -> None:
        self._running = self._running.to(self.device)
        if self.learns_filters or self.trainer.fit_loop.done:
            return
        features = self._features(self._share(self._data._split("train")))
        self._features_place = features.place
        if self.network.mean is not None:
            self._conditioner = Conditioner(features, self.network.shapes, self._total, self.device)
            self.network.mean.data.copy_(self._conditioner.mean)

    def _total(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor, reduce_op="sum")

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self._conditioner is not None and self.network.weight.grad is not None:
            with full_precision(self.device):
                self._conditioner.apply(self.network.weight.grad)

    def _training_logits(self, batch: Batch) -> Tensor:
        if self.learns_filters:
            return self.network.logits(batch.images(), self._backend)
        weight, bias = self.network.readout()
        return self._backend.linear(*self._features(batch.share).rows(batch.rows), weight) + bias

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        logits, labels = self._training_logits(batch), batch.labels()
        losses = F.cross_entropy(logits, labels, reduction="none")
        parts = [losses.detach(), logits.argmax(1) != labels, torch.ones_like(losses)]
        self._running += torch.stack(parts).sum(1)
        return losses.mean()

    def on_train_epoch_end(self) -> None:
        loss, mistakes, count = self._total(self._running.clone()).tolist()
        self._running.zero_()
        if not count:
            return
        require(
            loss < torch.inf,
            "The classifier's loss is not finite. Lower its learning_rate or power.",
        )
        record = {
            "train/loss": loss / count,
            "train/top1_error": 100 * mistakes / count,
            "train/rate": self.trainer.optimizers[0].param_groups[0]["lr"],
        }
        self.log_dict(record, prog_bar=True, rank_zero_only=True)
        if "val" in self._results:
            record["val/top1_error"] = self._results["val"]["top1_error"]
        self._history.append({"epoch": self.current_epoch + 1, **record})

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        if not len(batch.rows):
            return
        last = self.current_epoch + 1 == self.trainer.max_epochs
        quick = self.trainer.state.fn == "fit" and not (last and self.network.mirror_average)
        logits = self._training_logits(batch) if quick else self(batch.images())
        self.errors["val"].update(logits, batch.labels())  # type: ignore[operator]

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        if len(batch.rows):
            errors: Any = self.errors["shadow" if dataloader_idx else "test"]
            errors.update(self(batch.images()), batch.labels())

    def predict_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The probabilities of the classes."""
        return self(batch.images()).float().softmax(1)

    def _report(self, name: str) -> None:
        result = self.errors[name].finish()  # type: ignore[operator]
        if not self.trainer.sanity_checking:
            self._results[name] = result
            for key in ("top1_error", "top5_error"):
                self.log(
                    f"{name}/{key}", result[key], prog_bar=key == "top1_error", rank_zero_only=True
                )

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")
        self._report("shadow")

    def teardown(self, stage: str) -> None:
        self._frozen = self._conditioner = None

    def configure_optimizers(self) -> Any:
        settings, steps = self.hparams, int(self.trainer.estimated_stepping_batches)
        rate = settings["learning_rate"]
        optimizer: torch.optim.Optimizer
        if self._whitened:
            groups: list[dict[str, Any]] = [
                {"params": [self.network.weight]},
                {"params": [self.network.bias], "lr": 0.02},
            ]
            optimizer = torch.optim.SGD(groups, rate or 20, momentum=0.9, nesterov=True)
        else:
            trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
            optimizer = torch.optim.Adam(
                trained, rate or 1e-4, fused=not self.trainer.gradient_clip_val
            )
        scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: rate_factor(settings["schedule"], step, steps)
        )
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def _state(self) -> dict[str, Any]:
        return {
            "bank": self.bank()._pack(),
            "encodings": [asdict(block.encoding) for block in self.network.blocks],
            "image_shape": self.network.image_shape,
            "classes": self.classes,
            "running": self._running.cpu().clone(),
            "history": self._history,
            "val": self._results.get("val"),
            "features": self._features_place,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        state, saved = checkpoint["hebblightning"], checkpoint["hyper_parameters"]
        self.hparams.update(
            {k: v for k, v in saved.items() if k in self.hparams.keys() - self._OPERATIONAL}
        )
        self.learns_filters = saved["filters"] is None
        encodings = [Encoding(**encoding) for encoding in state["encodings"]]
        self._build(
            FilterBank._unpack(*state["bank"]), encodings, state["image_shape"], state["classes"]
        )

    def _restore(self, state: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        self._running, self._history = state["running"], state["history"]
        self._results = {"val": state["val"]} if state["val"] else {}
        self._features_place = state["features"]
