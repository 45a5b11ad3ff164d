"""The LightningModule that classifies: on frozen filters, or end to end as the CONV baseline."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, cast

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn

from hebblightning import inputs, readouts
from hebblightning.backbone import Backbone, backend_for
from hebblightning.data.images import ImageSet
from hebblightning.data.scale import Scale
from hebblightning.errors import require
from hebblightning.filters import FilterBank, Shape
from hebblightning.kernels import Kernels, unrounded
from hebblightning.kernels.plain import full_precision
from hebblightning.kernels.specs import Pool
from hebblightning.modules import arguments, batch_edits
from hebblightning.modules.base import Module, Part
from hebblightning.modules.classifier import dataset_info, metrics, preparation, subclassing
from hebblightning.modules.classifier.config import ClassifierConfig
from hebblightning.modules.classifier.dataset_info import TaskName
from hebblightning.modules.classifier.features import (
    TrainingFeatures,
    features_class,
)
from hebblightning.modules.classifier.history import History
from hebblightning.modules.classifier.labels import batch_labels
from hebblightning.modules.classifier.module_network import ModuleNetwork, count_features
from hebblightning.modules.classifier.predictions import Predictions, at_least_float32
from hebblightning.modules.classifier.shifts import Shifts
from hebblightning.modules.data_source import (
    LoaderSource,
    StoredSource,
    as_list,
    request_indices,
    stored_images,
)
from hebblightning.modules.restorable import same_json
from hebblightning.network import Network, NetworkConfig
from hebblightning.readouts import Readout, Ridge
from hebblightning.readouts.base import Absent
from hebblightning.readouts.cache import items_per_chunk
from hebblightning.readouts.schedules import Schedule, rate_factor
from hebblightning.resolver import Grid
from hebblightning.storage import checkpoint_file

log = logging.getLogger(__name__)


class Classifier(Module[ClassifierConfig]):
    """Filters, pooling and one linear layer, for classification or regression.

    Arguments that are typed as lists take one value for all blocks of filters, or one per block.

    Args:
        filters: The frozen filters. Either a `Backbone`, which is copied and brings its own
            pooling, or `FilterBank`s or filter files (`FILE`, or `FILE#0,2` for some blocks),
            whose blocks are pooled as the arguments from `layer` to `sqrt` say. Or any other
            `nn.Module`, which gets its batches as they are, and whose flattened output is the
            features. The fit uses a copy of it, in evaluation mode. Without `filters`, CONV
            filters are trained end to end.
        window: W of the filters that are trained end to end.
        num_filters: K of the filters that are trained end to end.
        layer: `nnl` normalises patches and `conv` does not. By default, as the filters were made.
        stride: ST, the step between patches. With None it grows with the image: 2 from 49 pixels.
        power: n in ReLU(x - threshold) ** n. By default 40, or 1 for whitened or CONV filters.
        threshold: Subtracted before the ReLU.
        both_signs: Whether the negative of each filter is used too.
        pool: `max`, `avg`, `gaussian` or `centred`. See `Encoding`.
        pool_window: W_p, the side of the pooling window.
        pool_stride: ST_p, the step between pooling windows.
        pool_padding: Whether to pad by half the pooling window.
        pool_grid: Pool to this many cells a side, at any image size. It replaces the three
            arguments above, or with `gaussian` and `centred` follows them. With `auto`, a ridge
            readout chooses between 3 cells and the whole image, and how much each block counts.
        sqrt: Whether to take the square root of the pooled values.
        mirror_average: In evaluation, average the logits of an image and its mirror image, or
            those of its four `flips`, its four `turns`, `all` eight, or its two `tilts` by 8°.
            `max` takes the larger of each feature of an image and its mirror image. With `auto`, a
            ridge readout chooses.
        readout: How the linear layer is fitted: `adam` as in the paper; `whitened`, which is SGD
            preconditioned by the features' covariance; `ridge`, in closed form; or a `Readout`.
        learning_rate: The peak learning rate. By default 1e-4 for `adam` and 20 for `whitened`.
        schedule: The paper's `steps` or `steps-imagenet`, scaled to `max_epochs`; `linear`, which
            warms up and then falls to 0; or `constant`.
        memory_gb: RAM for cached features on each machine. By default 60% of what is free.
        disk_gb: Disk space for features that exceed that. Beyond it, each step recomputes them.
        kernels: The arithmetic of the fused kernels: `auto`, `float32`, `int16` or `int8`; or
            `torch` for plain PyTorch. Tests and predictions use float32, except with `int8`.
        classes: For a loader that does not declare them, the class names or their number. By
            default, one pass over the labels finds them.
        task: For such a loader, `classes` or `regression`. By default, labels that are not whole
            numbers mean a regression.
        tones: Whether histograms of brightness, colour and contrast are added to the features.
            With `auto`, a ridge readout chooses.
        shifts: For a ridge readout, the number of copies of each training image to add. Each is
            shifted at random by up to an eighth of the side. Fewer are made if the features of all
            images and copies would exceed 12 GB, even at one byte each.
        finetune: Whether `filters` are trained together with the linear layer, which needs the
            `adam` readout. A plain module is then trained in place. Other filters are copied, and
            the trained ones are in `network.backbone`.

    Attributes:
        network: Once fitted, the same model in plain PyTorch. `network.backbone` is its
            `Backbone`, and `network.layers` lists that backbone's layers.

    Example:
        ```python
        classifier = Classifier(backbone, readout="ridge")
        Trainer().fit(classifier, loader)
        labels = classifier(images).argmax(1)
        ```
    """

    KIND = "Classifier"
    TRAINING_ARGUMENTS: ClassVar = {"readout", "learning_rate", "schedule", "shifts"}

    def __init__(
        self,
        filters: str | Path | list[str] | FilterBank | list[FilterBank] | nn.Module | None = None,
        window: int | list[int] = 4,
        num_filters: int | list[int] = 400,
        layer: Literal["nnl", "conv"] | None = None,
        stride: int | list[int | None] | None = 1,
        power: float | list[float | None] | None = None,
        threshold: float | list[float] = 0.0,
        both_signs: bool | list[bool] = False,
        pool: Pool | list[Pool] = "max",
        pool_window: int | list[int] = 11,
        pool_stride: int | list[int] = 2,
        pool_padding: bool | list[bool] = True,
        pool_grid: Grid | list[Grid] = None,
        sqrt: bool | list[bool] = False,
        mirror_average: bool | Literal["max", "flips", "turns", "all", "tilts", "auto"] = False,
        readout: Literal["adam", "whitened", "ridge"] | Readout = "adam",
        learning_rate: float | None = None,
        schedule: Schedule = "steps",
        memory_gb: float | None = None,
        disk_gb: float | None = None,
        kernels: Kernels = "auto",
        classes: int | list[str] | None = None,
        task: TaskName | None = None,
        tones: bool | Literal["auto"] = False,
        shifts: int = 0,
        finetune: bool = False,
    ) -> None:
        config = ClassifierConfig(
            filters=filters.frozen_copy() if isinstance(filters, Backbone) else filters,
            window=window,
            num_filters=num_filters,
            layer=layer,
            stride=stride,
            power=power,
            threshold=threshold,
            both_signs=both_signs,
            pool=pool,
            pool_window=pool_window,
            pool_stride=pool_stride,
            pool_padding=pool_padding,
            pool_grid=pool_grid,
            sqrt=sqrt,
            mirror_average=mirror_average,
            readout=readout,
            learning_rate=learning_rate,
            schedule=schedule,
            memory_gb=memory_gb,
            disk_gb=disk_gb,
            kernels=kernels,
            classes=classes,
            task=task,
            tones=tones,
            shifts=shifts,
            finetune=finetune,
        )
        super().__init__(config)
        self.network: Network = None  # type: ignore[assignment]  # built from the data
        self.fit_history = History()
        self._features: TrainingFeatures | None = None

    def _set_config(self, config: ClassifierConfig) -> None:
        super()._set_config(config)
        readout = config.readout
        self.readout = readouts.NAMED[readout]() if isinstance(readout, str) else readout
        if self.readout.closed_form and config.learning_rate:
            log.warning("A ridge readout has no learning_rate. Set readout=whitened to use one.")
        self.learns_filters = config.filters is None
        self._takes_raw_batches = config.module is not None
        if self._takes_raw_batches:
            self.hparams["filters"] = "(a module in memory)"  # the state dict has its weights

    @property
    def _fitted_network(self) -> Network:
        require(
            self.network is not None, "The classifier is not trained. Fit it, or give ckpt_path."
        )
        return self.network

    @property
    def classes(self) -> list[str]:
        """The class names, in the order of the logits. A regression has none."""
        return self._fitted_network.classes

    def bank(self) -> FilterBank:
        """Return a copy of the current filters."""
        return self._fitted_network.bank()

    def forward(self, images: Tensor) -> Tensor:
        """Map (n, C, H, W) images to (n, classes) logits, or in a regression to (n, 1) values.

        The images are uint8, or floats from 0 to 1. A subclass may override this method, and is
        then trained and evaluated through it, without cached features.
        """
        return self._fitted_network(images, backend_for(images, unrounded(self.kernels)))

    @torch.compiler.disable
    def evaluation_logits(self, images: Tensor) -> Tensor:
        """Internal: return evaluation logits, with the quantised kernels when `kernels="int8"`."""
        most = items_per_chunk(sum(self._fitted_network.widths))
        parts = images.split(inputs.images_per_batch(images.shape[1:], most))
        with inputs.known_valid():
            if self.kernels == "int8" and not self._has_own_forward:
                with self.backend.constant_filters():
                    return torch.cat([self._fitted_network(part, self.backend) for part in parts])
            return torch.cat([self(part) for part in parts])

    @property
    def _has_own_forward(self) -> bool:
        """Whether a subclass or a hook changes `forward`, so that no fast path may bypass it."""
        return type(self).forward is not Classifier.forward or subclassing.has_forward_hooks(self)

    def infer_shapes(
        self, images: ImageSet, batch_size: int, planned: Mapping[str, FilterBank]
    ) -> FilterBank:
        config = self._config
        bank = config.bank(images.shape, self.seed, planned)
        filters = config.filters if isinstance(config.filters, Backbone) else bank
        config.check(filters, dataset_info.of_images(images, batch_size), self.readout)
        return bank

    # Fitting

    def _build(self, source: StoredSource | LoaderSource) -> None:
        config = self._config
        require(
            self.trainer.max_epochs != -1 or self.trainer.max_steps > 0 or self._has_no_schedule,
            "The learning rate schedule needs the length of the fit. Set max_epochs or max_steps.",
        )
        info = dataset_info.of_source(
            source, self._input_shape(source), config.classes, config.task
        )
        if self.network is None or not info.suits(self.network):
            if self.network is not None:
                log.warning(
                    "These images have other classes or another size, so the fit starts anew."
                )
            network = config.network(self._filters_for(info), info, self.readout)
            self.network = self._to_own_device(network)
        self.scale = info.scale
        if config.module is None:
            self.network.backbone.scale = info.scale
        if self.readout.centres and self.network.mean is None:
            self.network.centre(torch.zeros_like(self.network.weight[0]))

    def _input_shape(self, source: StoredSource | LoaderSource) -> Shape:
        """Return the shape of the images, or for a plain module (1, 1, features)."""
        config = self._config
        if config.module is None:
            return source.image_shape
        return 1, 1, count_features(config.module, source.example.pixels, not config.finetune)

    def _to_own_device(self, part: Part) -> Part:
        """A plain module keeps its dtypes, since it may have integer buffers."""
        return part.to(self.device) if self._takes_raw_batches else super()._to_own_device(part)

    def _filters_for(self, info: dataset_info.DatasetInfo) -> FilterBank | nn.Module:
        """Return the filters for a new network. Frozen ones that are loaded already are kept."""
        config = self._config
        if self.network is not None and not self.learns_filters:
            is_bank = not config.has_backbone and config.module is None
            return self.bank() if is_bank else self.network.backbone
        if isinstance(config.filters, nn.Module):
            return config.filters
        return config.bank(info.shape, self.seed, {})

    @property
    def _has_no_schedule(self) -> bool:
        return self.readout.closed_form or self._config.schedule == "constant"

    def configure_optimizers(self) -> OptimizerLRScheduler:
        self._ensure_built()
        filters = [tensor for tensor in self.network.backbone.parameters() if tensor.requires_grad]
        optimizer = self.readout.optimizer(self.network, filters)
        if self.trainer.gradient_clip_val:  # Lightning refuses to clip for a fused optimizer
            vars(optimizer).pop("_step_supports_amp_scaling", None)
        first = optimizer.param_groups[0]
        first["lr"] = initial = self.hparams["learning_rate"] or first["lr"]
        added = subclassing.added_parameters(self, self.network)
        inherited = type(self).configure_optimizers is Classifier.configure_optimizers
        if added and inherited and not self.readout.closed_form:
            smallest = min(group["lr"] for group in optimizer.param_groups)
            optimizer.add_param_group({"params": added, "lr": smallest})

        def scheduled(step: int) -> float:
            if self._has_no_schedule:
                return 1.0
            return rate_factor(self.hparams["schedule"], step, self._data_source.total_steps)

        def tuned(step: int) -> float:
            """LearningRateFinder changes `hparams` after the optimizer is made."""
            peak = self.hparams["learning_rate"]
            return scheduled(step) * (peak / initial if peak else 1)

        factors = [tuned, *[scheduled] * (len(optimizer.param_groups) - 1)]
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factors)  # type: ignore[arg-type]
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        super().on_train_start()
        config, network, source = self._config, self.network, self._data_source
        features = features_class(source)(
            network,
            self.backend,
            source,
            config.memory_gb,
            config.disk_gb,
            average_views=self.readout.closed_form,
            preprocess=subclassing.preprocessing_of(self, network)
            if self._has_own_forward
            else None,
            shifts=Shifts(config.shifted_copies(self.readout), self.seed),
            takes_bytes=type(self.readout) is Ridge,  # a user's subclass expects float16
            prefers_bytes=self.kernels == "int8",
        )
        with full_precision(self.device):
            if not self.global_step:
                self.fit_history = History()
                preparation.fit_color_histogram(features)
            network.bounds = None
            if features.frozen or self.readout.frozen_only:
                space = config.search_space(network)
                self.fit_history.ridge = preparation.prepare_readout(self.readout, features, space)
        self._features = features
        if features.frozen:
            cached = not self._has_own_forward and features.measured is None
            self.fit_history.feature_storage = features.storage() if cached else "recomputed"

    def receive_batch(self, batch: object) -> None:
        self._original_batch = (
            batch_edits.snapshot(batch, self._read) if self.readout.closed_form else None
        )

    def training_step(self, batch: object, batch_idx: int) -> Tensor:
        assert self._features is not None
        require(
            not self._was_edited(batch, labels=True),
            "A callback or a subclass has edited a training batch, but a ridge readout is solved "
            "before the first step. Edit batches in `on_after_batch_transfer`, or use another "
            "readout.",
        )
        self._check_training_images(batch)
        task, labels = self.network.task, batch_labels(batch, self.network)
        if self._has_own_forward:
            with inputs.known_valid():
                logits = task.standardize(self(self._read(batch).images))
        elif self._features.measured is not None:
            # No features were cached, and an epoch would encode every image a second time.
            logits, labels = self._features.measured_logits()
            self.trainer.should_stop = True
        else:
            logits = self._features.logits(batch)
        return self.fit_history.add_step(logits, labels, task)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        with full_precision(self.device):
            self.readout.adjust(self.network)

    def on_train_epoch_end(self) -> None:
        self._require_valid_epoch()
        totals = self._running_totals()
        learning_rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        logged = self.fit_history.end_epoch(
            totals, self.current_epoch, learning_rate, self.network.task
        )
        self.log_dict(logged, prog_bar=True, sync_dist=True)
        self.trainer.should_stop |= self.readout.closed_form

    def _running_totals(self) -> list[float]:
        """Sum the current epoch's running metrics over all ranks. Every rank must call it."""
        running = self.fit_history.running.to(self.device).clone()
        if self._features is not None:
            running = self.trainer.strategy.reduce(running, reduce_op="sum")
        return running.tolist()

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._features = None

    # Evaluation

    def _start_evaluation(self, loaders: object) -> None:
        self.fit_history.pending.clear()
        for loader in as_list(loaders):
            dataset_info.require_same_classes(loader, self._fitted_network)

    def on_validation_start(self) -> None:
        self._start_evaluation(self.trainer.val_dataloaders)
        for loader in as_list(self.trainer.val_dataloaders):
            request_indices(self.trainer, loader)

    def on_test_start(self) -> None:
        self._start_evaluation(self.trainer.test_dataloaders)

    @torch.compiler.disable
    def _outputs(self, batch: object, dataloader_idx: int) -> Tensor:
        return self.evaluation_logits(self._evaluation_images(batch, dataloader_idx))

    def _validates_as_in_training(self, dataloader_idx: int) -> bool:
        """Whether validation can use the cached features and the kernels of the training step."""
        if self._features is None or self.trainer.state.fn != "fit" or self._has_own_forward:
            return False
        stored = stored_images(self._evaluation_loader(dataloader_idx))
        same_scale = self.scale == (stored.collection.scale if stored else Scale())
        is_last = self.current_epoch + 1 == self.trainer.max_epochs
        return same_scale and not (is_last and self.network.mirror_average)

    def validation_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Collect a batch's outputs, from which the metrics are computed at the epoch's end.

        During a fit, validation uses the training step's cached features. Only the last epoch's
        averages over mirror images, if `mirror_average` is set.
        """
        network = self._fitted_network
        labels = batch_labels(batch, network)
        pending = self.fit_history.pending[self._split_name(dataloader_idx)]
        if not len(labels):
            return
        if self._features is None or not self._validates_as_in_training(dataloader_idx):
            pending.append((self._outputs(batch, dataloader_idx), labels))
            return
        if stored_images(self._evaluation_loader(dataloader_idx)) is None:
            self._read(batch).check()
        pending.append((network.in_label_units(self._features.logits(batch).float()), labels))

    def test_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        """Return the (n, classes) probabilities, or a regression's (n,) values."""
        outputs = at_least_float32(self._outputs(batch, dataloader_idx))
        return self._fitted_network.predictions(outputs)

    def on_validation_epoch_end(self) -> None:
        for split, pending in self.fit_history.pending.items():
            predictions = Predictions.gather(pending, self.trainer.world_size)
            if predictions is None or self.trainer.sanity_checking:
                continue
            for name, value in self.fit_history.add_split(
                split, predictions, self.network.task
            ).items():
                shown = name.endswith(("/top1_error", "/r2"))
                self.log(name, value, prog_bar=shown, sync_dist=True)
        self.fit_history.pending.clear()

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()
        if self.trainer.is_global_zero and "test" in self.fit_history.results:
            for warning in metrics.warnings_about(self.fit_history.results["test"], self.classes):
                log.warning(warning)

    # State dicts and checkpoints

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_features": None}

    def _describe(self) -> dict[str, Any]:
        return {"network": None if self.network is None else self.network.to_config()}

    def _restore(self, description: dict[str, Any]) -> None:
        saved = description["network"]
        if saved and not (self.network and same_json(self.network.to_config(), saved)):
            self.network = self._to_own_device(self._saved_network(saved))

    def _saved_network(self, saved: dict[str, Any]) -> Network:
        """Build the network that a state dict describes."""
        config = self._config
        require(
            "module" not in saved or config.module is not None,
            "This classifier was fitted on a plain module, whose code no checkpoint holds. Load it "
            "in Python, with a module of the same architecture: "
            "Classifier.load_from_checkpoint(path, filters=module).",
        )
        if config.module is not None:
            require(
                "module" in saved, "The checkpoint has its own filters. Load it without a module."
            )
            return ModuleNetwork.restored(config.module, saved, config.finetune)
        network = Network.from_config(cast(NetworkConfig, saved))
        self.learns_filters = not config.finetune and any(
            layer.trainable for layer in network.layers
        )
        return network

    @classmethod
    def _from_plain(cls, saved: dict[str, Any]) -> dict[str, Any]:
        if not isinstance(readout := saved.get("readout"), dict):
            return saved
        known = arguments.from_config(readout, readouts.NAMED.values())
        return saved | {"readout": known or Absent(readout["class_path"])}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[checkpoint_file.KEY]["history"] = self.fit_history.state_dict(
            self._running_totals()
        )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.fit_history.load_state_dict(
            checkpoint[checkpoint_file.KEY]["history"], self.global_rank
        )
