"""The arguments of `Classifier`, and the network that they describe."""

import logging
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Literal

import torch
from torch import nn

from hebblightning.backbone import Backbone
from hebblightning.errors import InputError, require, require_positive
from hebblightning.filters import Block, FilterBank, Shape, assemble, require_window
from hebblightning.grid_pooling import grid_shape
from hebblightning.kernels import Kernels
from hebblightning.kernels.specs import Pool
from hebblightning.modules.arguments import BACKBONE_IN_MEMORY, Arguments
from hebblightning.modules.classifier.dataset_info import DatasetInfo, TaskName
from hebblightning.modules.classifier.module_network import ModuleNetwork
from hebblightning.modules.classifier.selection import SearchSpace
from hebblightning.network import Network
from hebblightning.readouts import Readout
from hebblightning.readouts.schedules import Schedule
from hebblightning.resolver import (
    ENCODING_ARGUMENTS,
    EncodingConfig,
    Grid,
    ResolvedBlock,
    per_block,
    resolve_block,
)
from hebblightning.support import limits
from hebblightning.views import SQUARE_ONLY

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassifierConfig(Arguments):
    """The arguments of `Classifier`, which documents them."""

    filters: str | Path | list[str] | FilterBank | list[FilterBank] | nn.Module | None
    window: int | list[int]
    num_filters: int | list[int]
    layer: Literal["nnl", "conv"] | None
    stride: int | list[int | None] | None
    power: float | list[float | None] | None
    threshold: float | list[float]
    both_signs: bool | list[bool]
    pool: Pool | list[Pool]
    pool_window: int | list[int]
    pool_stride: int | list[int]
    pool_padding: bool | list[bool]
    pool_grid: Grid | list[Grid]
    sqrt: bool | list[bool]
    mirror_average: bool | Literal["max", "flips", "turns", "all", "tilts", "auto"]
    readout: Literal["adam", "whitened", "ridge"] | Readout
    learning_rate: float | None
    schedule: Schedule
    memory_gb: float | None
    disk_gb: float | None
    kernels: Kernels
    classes: int | list[str] | None
    task: TaskName | None
    tones: bool | Literal["auto"]
    shifts: int
    finetune: bool

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(learning_rate=self.learning_rate)
        for name, value in {"memory_gb": self.memory_gb, "disk_gb": self.disk_gb}.items():
            require((value or 0) >= 0, f"{name} must be at least 0, not {value}.")
        require(
            type(self.shifts) is int and self.shifts >= 0,
            f"shifts must be a whole number of at least 0, not {self.shifts!r}.",
        )
        require(
            not self.finetune or self.filters is not None,
            "finetune needs filters to start from. Give them, or leave finetune out.",
        )
        if self.module is not None:
            unused = asdict(EncodingConfig()) | {"window": 4, "num_filters": 400}
            unused |= {"mirror_average": False, "tones": False, "shifts": 0}
            given = [name for name, default in unused.items() if getattr(self, name) != default]
            require(
                not given,
                f"A plain module gets its batches as they are, so {', '.join(given)} cannot be set "
                "beside it. Leave that out, or build it into the module or the data set.",
            )
        if self.has_backbone:
            defaults = asdict(EncodingConfig())
            given = [name for name, default in defaults.items() if getattr(self, name) != default]
            require(
                not given,
                f"A Backbone has its own activation and pooling, so {', '.join(given)} cannot be "
                "set beside it. Set them in its LayerSpecs, or give `backbone.bank()` instead.",
            )

    @property
    def module(self) -> nn.Module | None:
        """`filters`, if that is a user's own module."""
        return (
            self.filters if isinstance(self.filters, nn.Module) and not self.has_backbone else None
        )

    @property
    def has_backbone(self) -> bool:
        """Whether `filters` is a Backbone, or was one before a checkpoint was saved."""
        return isinstance(self.filters, Backbone) or self.filters == BACKBONE_IN_MEMORY

    def encodings(self, blocks: int) -> list[EncodingConfig]:
        settings = {name: getattr(self, name) for name in ENCODING_ARGUMENTS}
        return [EncodingConfig(**own) for own in per_block(settings, blocks)]

    def bank(self, shape: Shape, seed: int, planned: Mapping[str, FilterBank]) -> FilterBank:
        """Return the frozen filters, or untrained CONV filters for images of this shape."""
        if isinstance(self.filters, Backbone):
            return self.filters.bank()
        if isinstance(self.filters, nn.Module):
            raise InputError("A recipe cannot save a plain module. Fit its Classifier from Python.")
        if self.filters is not None:
            references = self.filters if isinstance(self.filters, list) else [self.filters]
            return assemble(references, planned)
        generator = torch.Generator().manual_seed(seed)
        blocks = per_block({"window": self.window, "num_filters": self.num_filters})
        return FilterBank([_conv_block(shape, generator, **settings) for settings in blocks])

    def check(self, filters: FilterBank | nn.Module, info: DatasetInfo, readout: Readout) -> None:
        """Refuse a classifier that cannot be fitted to this data, or would not fit in memory."""
        require(len(info.task.classes) != 1, "A classifier needs two classes or more, not 1.")
        require(
            not (self.finetune and readout.frozen_only),
            f"finetune trains the filters, and a {type(readout).__name__.lower()} readout needs "
            f"frozen ones. Set readout=adam{' and shifts=0' if self.shifts else ''}.",
        )
        require(
            self.filters is not None or not readout.frozen_only,
            f"readout: {type(readout).__name__.lower()} needs frozen filters. Use adam.",
        )
        require(
            self.mirror_average not in SQUARE_ONLY or info.shape[0] == info.shape[1],
            f"mirror_average={self.mirror_average} needs square images. Set it to flips.",
        )
        require(
            not self.shifts or max(info.shape[:2]) > 1,
            "Images of one pixel cannot be shifted. Set shifts=0.",
        )
        if isinstance(filters, Backbone):
            blocks = [filters.block(output.layer, copy=False) for output in filters.outputs]
            resolved = [
                ResolvedBlock(filters.layers[output.layer].encoding, output.grid)
                for output in filters.outputs
            ]
        elif isinstance(filters, nn.Module):
            self._check_module(filters, info, readout)
            return
        else:
            blocks, configs = filters.blocks, self.encodings(len(filters.blocks))
            resolved = [
                resolve_block(*own, info.shape) for own in zip(blocks, configs, strict=True)
            ]
        _require_memory(blocks, resolved, info, readout.centres)

    def _check_module(self, module: nn.Module, info: DatasetInfo, readout: Readout) -> None:
        require(
            not self.finetune or any(p.requires_grad for p in module.parameters()),
            "finetune has nothing to train. Call requires_grad_() on the module or on some layers.",
        )
        features = math.prod(info.shape)
        covariances = features**2 if readout.centres and not readout.closed_form else 0
        limits.require_memory(
            20 * (info.task.outputs * features + covariances),
            f"This readout of {features:,} features",
            "Pool the module's output, or use readout=ridge.",
        )

    def network(
        self, filters: FilterBank | nn.Module, info: DatasetInfo, readout: Readout
    ) -> Network:
        """Build the network. `auto` means one view and no histogram, unless ridge can choose."""
        self.check(filters, info, readout)
        if isinstance(filters, Backbone):
            backbone = filters.frozen_copy()
        elif isinstance(filters, nn.Module):
            return ModuleNetwork(filters, math.prod(info.shape), info.task, self.finetune)
        else:
            encodings, trainable = self.encodings(len(filters.blocks)), self.filters is None
            backbone = Backbone.from_bank(filters, encodings, info.shape, trainable)
        if self.finetune:
            backbone.unfreeze()
        average = False if self.mirror_average == "auto" else self.mirror_average
        histogram = readout.closed_form if self.tones == "auto" else self.tones
        return Network(backbone, info.shape, info.task, average, color_histogram=histogram)

    def shifted_copies(self, readout: Readout) -> int:
        """Return `shifts`, or 0 with a warning if the readout cannot use the copies."""
        if self.shifts and not readout.closed_form:
            log.warning("Only a ridge readout takes shifted copies, so shifts is ignored.")
            return 0
        return self.shifts

    def search_space(self, network: Network) -> SearchSpace:
        """Return what the arguments leave to `auto`."""
        if self.module is not None:
            return SearchSpace(views=False, blocks=[False], histogram=False)
        return SearchSpace(
            views=self.mirror_average == "auto",
            blocks=[output.auto for output in network.backbone.outputs],
            histogram=self.tones == "auto" and network.color_histogram is not None,
        )


def _conv_block(shape: Shape, generator: torch.Generator, window: int, num_filters: int) -> Block:
    """Draw untrained CONV filters as `torch.nn.Conv2d` does."""
    require_positive(window=window, num_filters=num_filters)
    require_window(window, shape)
    sizes = num_filters, shape[2], window, window
    limits.require_memory(16 * math.prod(sizes), f"{num_filters:,} filters", "Lower num_filters.")
    bound = math.prod(sizes[1:]) ** -0.5
    weight = torch.empty(sizes).uniform_(-bound, bound, generator=generator)
    bias = torch.empty(num_filters).uniform_(-bound, bound, generator=generator)
    settings = {"window": window, "num_filters": num_filters}
    origin = {"origin": "backprop", "seed": generator.initial_seed()}
    return Block(weight, bias, settings=settings | origin)


def _require_memory(
    blocks: list[Block], resolved: list[ResolvedBlock], info: DatasetInfo, keeps_covariances: bool
) -> None:
    """Estimate the float32 values that a training step holds, and refuse if they do not fit."""
    features = covariances = patches = 0
    for block, (encoding, grid, _) in zip(blocks, resolved, strict=True):
        height, width, channels = block.output_shape(encoding, info.shape)
        features += math.prod(grid_shape(height, width, grid)) * channels
        covariances += channels**2 if keeps_covariances else 0
        positions = math.prod(block.input_shape(info.shape)[:2]) // encoding.stride**2
        patches = max(patches, positions * (block.weight[0].numel() + 64))
    readout = 5 * (info.task.outputs * features + covariances)
    batch = info.batch_size * (features + math.prod(info.shape))
    scratch = 3 * patches * torch.get_num_threads()
    limits.require_memory(
        4 * (readout + batch + scratch),
        f"{features:,} features for {info.task.outputs:,} classes in batches of {info.batch_size}",
        "Use fewer filters, a smaller image size, a larger pool_stride or a pool_grid.",
    )
