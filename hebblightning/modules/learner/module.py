"""The LightningModule that learns filters without labels or gradients."""

import copy
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from lightning import Callback, Trainer
from torch import Tensor, nn

from hebblightning import inputs
from hebblightning.backbone import Backbone
from hebblightning.data.images import ImageSet
from hebblightning.data.scale import Scale
from hebblightning.errors import require
from hebblightning.filters import Block, FilterBank, Shape
from hebblightning.functional import Scaling
from hebblightning.kernels import Kernels, select, unrounded
from hebblightning.kernels.specs import Encoding
from hebblightning.modules import arguments
from hebblightning.modules.base import Module
from hebblightning.modules.data_source import LoaderSource, StoredSource
from hebblightning.modules.filter_image import LogFilterCrops
from hebblightning.modules.learner import evaluation, patch_source, plain_background, rule_state
from hebblightning.modules.learner.block import HebbianBlock
from hebblightning.modules.learner.callbacks import HealthCheck, LogFilterImages, prepare_trainer
from hebblightning.modules.learner.config import (
    Below,
    Control,
    Initial,
    LearnerConfig,
    Parallel,
    Unconverged,
)
from hebblightning.modules.learner.optimizer import LocalOptimizer
from hebblightning.modules.learner.patch_source import BatchPatches, StoredPatches
from hebblightning.modules.learner.schedule import PatchSchedule, block_seed
from hebblightning.modules.learner.stats import FilterStats, filter_stats
from hebblightning.modules.restorable import same_json
from hebblightning.readouts.cache import memory_budget
from hebblightning.resolver import LayerRequest
from hebblightning.rules import Rule

log = logging.getLogger(__name__)

REFERENCE_PATCHES = 2000
"""The filters' spread is measured relative to that of this many patches."""


class FilterLearner(Module[LearnerConfig]):
    """Learns one or several blocks of filters from image patches, with a local rule.

    A block is K filters of one window size. Arguments that are typed as lists take one value for
    all blocks, or one per block. Labels are ignored.

    Args:
        window: W, the side of a patch.
        num_filters: K, the number of filters.
        rule: The learning rule. By default the paper's, with Δ = 0.2 and m = 2.
        learning_rate: ε at the start. It falls linearly to 0.
        scaling: How a minibatch's update is scaled; see `functional.scale_update`.
        minibatch: The number of patches in each update.
        patches: How many patches a block learns from. Without it, the Trainer's `max_epochs`
            counts passes over all patches of all images.
        normalize: Whether patches are scaled to unit length before the rule sees them.
        whiten: Whether patches are centred and whitened.
        ridge: Added to each variance before whitening, as a fraction of the mean variance.
        floor: Whitened patches with less contrast than this fraction of the median are not scaled
            up to unit length, so that noise is not amplified.
        components: Keep only this many principal components when whitening.
        below: One frozen block, at any depth, whose output is learned from in place of the
            images: a bank, a filter file or `FILE#N`. `learn_stack` sets it for you.
        below_encoding: The activation and the pooling of that block.
        control: For control experiments. Learn nothing, and use `random` weights or random
            `patches` as the filters.
        unconverged: Whether to `renormalize` or `prune` the filters that have not reached unit
            length by the end.
        stop_on_collapse: Whether to stop with an error if the filters become copies of each other.
        parallel: What several processes divide: the `blocks`, or the `patches` of each minibatch.
        kernels: The arithmetic of the fused kernels: `auto`, `float32`, `int16` or `int8`. With
            `torch`, plain PyTorch is used.
        memory_gb: RAM for the output of `below`. A larger output goes to disk.
        initial: Start from the rule's own `random` weights, or from whitened `patches`, with which
            a wide block converges much sooner. Without `whiten` the start is always `random`,
            because unwhitened patches would collapse.

    Example:
        ```python
        learner = FilterLearner(window=4, num_filters=400, patches=10_000_000)
        Trainer().fit(learner, loader)
        learner.bank().save("filters.safetensors")
        ```
    """

    KIND = "FilterLearner"
    TRAINING_ARGUMENTS: ClassVar = {
        "learning_rate",
        "minibatch",
        "patches",
        "rule",
        "scaling",
        "unconverged",
    }
    learns_filters = True

    def __init__(
        self,
        window: int | list[int] = 4,
        num_filters: int | list[int] = 400,
        rule: Rule | list[Rule] | None = None,
        learning_rate: float | list[float] = 0.2,
        scaling: Scaling = "per_filter",
        minibatch: int = 1000,
        patches: int | list[int] | None = None,
        normalize: bool = True,
        whiten: bool | list[bool] = False,
        ridge: float | list[float] = 0.1,
        floor: float | list[float] = 0.3,
        components: int | list[int] | None = None,
        below: str | Path | FilterBank | None = None,
        below_encoding: Encoding | None = None,
        control: Control | None = None,
        unconverged: Unconverged = "renormalize",
        stop_on_collapse: bool = True,
        parallel: Parallel = "auto",
        kernels: Kernels = "auto",
        memory_gb: float | None = None,
        initial: Initial | list[Initial] = "random",
    ) -> None:
        config = LearnerConfig(
            window=window,
            num_filters=num_filters,
            rule=rule,
            learning_rate=learning_rate,
            scaling=scaling,
            minibatch=minibatch,
            patches=patches,
            normalize=normalize,
            whiten=whiten,
            ridge=ridge,
            floor=floor,
            components=components,
            below=below,
            below_encoding=below_encoding,
            control=control,
            unconverged=unconverged,
            stop_on_collapse=stop_on_collapse,
            parallel=parallel,
            kernels=kernels,
            memory_gb=memory_gb,
            initial=initial,
        )
        super().__init__(config)
        self.automatic_optimization = False
        self.hebbian_blocks: list[HebbianBlock] = nn.ModuleList()  # type: ignore[assignment]
        self.lower = Backbone()  # the frozen layers below, if any
        self.input_shape: Shape | None = None  # of the training images
        self.step_progress = 0.0, 0.0  # the fraction of the fit done before and after the step
        self._schedule: PatchSchedule | None = None
        self._reference_patches: list[Tensor] = []

    def _set_config(self, config: LearnerConfig) -> None:
        super()._set_config(config)
        self._unused_config = config  # with rules that have not learned yet, for `reset_filters`
        with suppress(TypeError, copy.Error):  # such as a rule that holds an open file
            self._unused_config = replace(config, rule=copy.deepcopy(config.rule))

    def bank(self) -> FilterBank:
        """Return a copy of the filters at unit length, with the layers below them.

        Filters that have not converged are renormalised or left out, as `unconverged` says.
        """
        require(self.hebbian_blocks, "There are no filters yet. Call Trainer.fit first.")
        config, below, blocks = self._config, self._below(), []
        for block in self.hebbian_blocks:
            converged = block.converged()
            keep = converged | (config.unconverged == "renormalize")
            require(
                keep.any(), "No filter converged, so all would be pruned. Learn from more patches."
            )
            settings = {
                **{name: arguments.to_plain(value) for name, value in vars(block.config).items()},
                "scaling": config.scaling,
                "minibatch": config.minibatch,
                "unconverged": config.unconverged,
                "origin": config.control or "hebbian",
                "seed": self.seed,
                **({"scale": asdict(self.scale)} if self.scale and self.scale != Scale() else {}),
                "patches": block.seen,
                "converged": int(converged.sum()),
                **({} if block.moved is None else {"moved": round(block.moved, 3)}),
            }
            blocks.append(block.to_block(keep, below, settings))
        return FilterBank(blocks)

    def forward(self, images: Tensor) -> Tensor:
        """Map (n, C, H, W) images to (n, filters): each filter's largest cosine with any patch."""
        inputs.check(images, self.scale)
        backend = select(images.device, unrounded(self.kernels))
        cosines = evaluation.best_cosines(self.bank(), inputs.as_floats(images), backend)
        return cosines.to(self.dtype)

    def _below(self) -> Below:
        if not self.lower.outputs:
            return None
        top = self.lower.outputs[0].layer
        return self.lower.block(top), self.lower.layers[top].encoding

    # For `learn_stack` and recipes

    def infer_shapes(
        self, images: ImageSet, batch_size: int, planned: Mapping[str, FilterBank]
    ) -> FilterBank:
        return self._config.infer_shapes(images.shape, self._config.load_below(planned))

    def layer_request(self, name: str) -> LayerRequest:
        """Internal: describe this learner as a layer of a stack, so far without an encoding."""
        blocks = self._config.blocks
        return LayerRequest(name, [block.window for block in blocks], blocks[0].whiten, None)

    def reset_filters(
        self, below: FilterBank | None = None, encoding: Encoding | None = None
    ) -> None:
        """Internal: forget what was learned. With `below`, learn on that block from now on."""
        changes: dict[str, Any] = {"below": below, "below_encoding": encoding} if below else {}
        self._set_config(replace(self._unused_config, **changes))
        self._hparams_initial = dict(self.hparams)
        self.lower = Backbone()
        del self.hebbian_blocks[:]

    # Fitting

    def check_trainer(self, trainer: Trainer) -> None:
        super().check_trainer(trainer)
        prepare_trainer(trainer, self.KIND)
        if self._config.blocks[0].patches is None:
            require(
                trainer.max_epochs != -1 or trainer.max_steps > 0,
                "The learning rate falls to 0 over the fit, so the fit needs an end. "
                "Set `model.patches` or `trainer.max_epochs`.",
            )
        else:  # Lightning turns an unset max_epochs into 1000
            require(
                trainer.max_epochs in (None, -1, 1, 1000) or trainer.global_step,
                f"`model.patches` and `trainer.max_epochs={trainer.max_epochs}` both set the "
                "training duration. Set only one.",
            )

    def configure_callbacks(self) -> list[Callback]:
        is_upper = self._config.below is not None or self.lower.outputs
        images = LogFilterCrops() if is_upper else LogFilterImages()
        own = [HealthCheck(self._config.stop_on_collapse), images]
        return [*super().configure_callbacks(), *own]

    def _build(self, source: StoredSource | LoaderSource) -> None:
        trainer, config = self.trainer, self._config
        if not self.lower.outputs and (below := config.load_below({})):
            self.lower = self._to_own_device(Backbone.from_block(*below))
        config.infer_shapes(source.image_shape, self._below())
        self.input_shape = source.image_shape
        self.scale = source.images.collection.scale if source.images else None
        encoder = patch_source.InputEncoder(
            self.lower.to(source.device),
            select(source.device, self.kernels),
            source.device,
            memory_budget(config.memory_gb, trainer.num_devices),
            trainer.world_size,
        )
        patches = patch_source.for_fit(encoder, source, config.blocks)
        self._schedule = PatchSchedule(config, source, patches)
        self._build_blocks(self._schedule)

    def _build_blocks(self, schedule: PatchSchedule) -> None:
        blocks = self.hebbian_blocks
        if blocks and blocks[0].channels != schedule.channels:
            log.warning("These images have another number of channels, so the fit starts anew.")
            del blocks[:]
        self._reference_patches = []
        for index, config in enumerate(self._config.blocks):
            sample = schedule.sample(index, self.seed)
            if index == len(blocks):
                plain_background.warn_of_rounding_errors(self.lower, sample)
                seed = block_seed(self.seed, index)
                block = HebbianBlock.initialize(config, sample, seed, self._config.control)
                blocks.append(self._to_own_device(block))
            self._reference_patches.append(blocks[index].unit_patches(sample, REFERENCE_PATCHES))

    @property
    def _patch_schedule(self) -> PatchSchedule:
        assert self._schedule is not None, "the schedule exists only during a fit"
        return self._schedule

    @property
    def _optimizer(self) -> LocalOptimizer:
        (optimizer,) = self.trainer.optimizers
        assert isinstance(optimizer, LocalOptimizer)
        return optimizer

    def configure_optimizers(self) -> LocalOptimizer:
        self._ensure_built()
        return LocalOptimizer(
            self.hebbian_blocks,
            self._config.scaling,
            self._patch_schedule.patches.encoder.backend,
            self._patch_schedule.split_minibatches,
        )

    def on_train_start(self) -> None:
        super().on_train_start()
        self._patch_schedule.plan(self.hebbian_blocks)
        for block in self.hebbian_blocks:
            block.begin_fit(is_resumed=self.global_step > 0)

    def training_step(self, batch: object, batch_idx: int) -> dict[str, float] | None:
        """Learn from the chunks of patches that this step completes, if there are any.

        Returns the fractions of the fit that were done `before` and `after` those chunks, or None.
        """
        self._learn(batch)
        before, after = self.step_progress
        return {"before": before, "after": after} if before < after else None

    @torch.compiler.disable
    def _learn(self, batch: object) -> None:
        schedule, step, optimizer = self._patch_schedule, self.global_step, self._optimizer
        for group in optimizer.param_groups:  # for logging: each minibatch has its own
            group["lr"] = group["initial_lr"] * max(1 - step / schedule.steps, 0)
        self._check_training_images(batch)
        if isinstance(schedule.patches, StoredPatches) and self._was_edited(batch, labels=False):
            self._learn_from_batches()
        chunks = schedule.advance(batch, step)
        self.optimizers().step(updates=schedule.updates(self.hebbian_blocks, chunks, self.seed))  # type: ignore[union-attr]
        if chunks:
            self._require_valid_epoch()
            if self.trainer.world_size > 1:
                self._synchronize_ranks()
            for block, moved in zip(self.hebbian_blocks, optimizer.distances_moved(), strict=True):
                block.moved = moved if block.seen else None
        self.step_progress = chunks.start / schedule.chunks, chunks.stop / schedule.chunks

    def _learn_from_batches(self) -> None:
        """Cut patches from the batches for the rest of the fit, so that their edits take effect."""
        require(
            self.trainer.world_size == 1,
            "A callback or a subclass has edited a training batch, but on several devices patches "
            "are cut from the stored images. Edit batches in `on_after_batch_transfer` instead.",
        )
        schedule = self._patch_schedule
        schedule.patches = BatchPatches(schedule.patches.encoder, self._data_source, inspect=False)
        schedule.plan(self.hebbian_blocks)

    def _synchronize_ranks(self) -> None:
        """Give every rank each block's weights and rule state, from the rank that learned it."""
        schedule, blocks = self._patch_schedule, self.hebbian_blocks
        if not schedule.split_minibatches:
            self._optimizer.broadcast_blocks(schedule.owners)
        for block, owner in zip(blocks, schedule.owners, strict=True):
            rule_state.share(
                block.config.rule, block.rule_state(), owner, schedule.split_minibatches
            )
            rule_state.move(block.config.rule, self.device)

    def filter_stats(self) -> dict[HebbianBlock, FilterStats]:
        """Internal: compute each block's statistics during a fit."""
        parts = self.hebbian_blocks, self._optimizer.wins(), self._reference_patches
        return {own[0]: filter_stats(*own) for own in zip(*parts, strict=True)}

    def blocks_to_draw(self) -> list[Block]:
        """Internal: return the current filters, for the image that is logged."""
        return [block.to_block() for block in self.hebbian_blocks]

    def on_train_end(self) -> None:
        blocks = self.hebbian_blocks
        from_noise = [block for block in blocks if not block.config.starts_from_patches]
        unconverged = sum(int((~block.converged()).sum()) for block in from_noise)
        total = sum(len(block.weight) for block in blocks)
        if self.trainer.is_global_zero and unconverged > 0.1 * total:
            log.warning(
                f"{unconverged} of {total} filters did not converge, and are "
                f"{self._config.unconverged}d. Learn from more patches, or raise learning_rate."
            )

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._schedule = None

    # Evaluation

    def validation_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        """Log as the loss 1 - the cosine between a patch and its nearest filter."""
        images = self._evaluation_images(batch, dataloader_idx)
        loss = evaluation.cosine_distance(self.hebbian_blocks, self.lower, images, self.backend)
        name = f"{self._split_name(dataloader_idx)}/loss"
        self.log(name, loss, batch_size=len(images), sync_dist=True, add_dataloader_idx=False)

    def test_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: object, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        images = self._evaluation_images(batch, dataloader_idx)
        with inputs.known_valid():
            return self(images)

    # State dicts and checkpoints

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_schedule": None, "_reference_patches": []}

    def _describe(self) -> dict[str, Any]:
        return {
            "lower": self.lower.to_config(),
            "blocks": [block.describe() for block in self.hebbian_blocks],
            "input_shape": self.input_shape,
        }

    def _restore(self, description: dict[str, Any]) -> None:
        if not same_json(self.lower.to_config(), description["lower"]):
            self.lower = self._to_own_device(Backbone.from_config(description["lower"]))
        self.input_shape = description["input_shape"] and tuple(description["input_shape"])
        blocks = self.hebbian_blocks
        pairs = zip(self._config.blocks, description["blocks"], strict=False)
        for index, (config, saved) in enumerate(pairs):
            if index == len(blocks):
                tensors = {name: torch.zeros(shape) for name, shape in saved["shapes"].items()}
                blocks.append(self._to_own_device(HebbianBlock(config, **tensors)))
            blocks[index].seen = saved["seen"]
            blocks[index].seen_before_fit = saved["seen_before_fit"]
            blocks[index].moved = saved["moved"]

    @classmethod
    def _from_plain(cls, saved: dict[str, Any]) -> dict[str, Any]:
        restored = arguments.with_rules(saved)
        if encoding := saved.get("below_encoding"):
            restored["below_encoding"] = Encoding(**encoding)
        return restored
