"""From the settings that users give for layers to the exact encoding of each.

`learn_stack` and recipes both call `resolve_layers` before anything is learned. Once the filters
exist, `resolve_block` fills in what depends on them.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple, TypedDict

from hebblightning.errors import InputError, require, require_positive
from hebblightning.filters import Block, Shape
from hebblightning.grid_pooling import DEFAULT_GRID
from hebblightning.kernels.specs import Encoding, Pool

log = logging.getLogger(__name__)

MAX_POSITIONS = 48
"""With `stride=None`, the stride leaves at most this many patches along the shorter side."""
MAX_POSITIONS_PER_CELL = 6
"""With `cells`, the stride leaves at most this many patches along the side of a pooling cell."""

Grid = int | Literal["auto"] | None


class EncodingSettings(TypedDict, total=False):
    """Some of the fields of `EncodingConfig`. The others take their defaults."""

    layer: Literal["nnl", "conv"] | None
    stride: int | None
    power: float | None
    threshold: float
    both_signs: bool
    pool: Pool
    pool_window: int
    pool_stride: int
    pool_padding: bool
    sqrt: bool
    pool_grid: Grid


@dataclass(frozen=True)
class EncodingConfig:
    """The encoding arguments of `Classifier` for one block. None is resolved from the filters."""

    layer: Literal["nnl", "conv"] | None = None
    stride: int | None = 1
    power: float | None = None
    threshold: float = 0.0
    both_signs: bool = False
    pool: Pool = "max"
    pool_window: int = 11
    pool_stride: int = 2
    pool_padding: bool = True
    sqrt: bool = False
    pool_grid: Grid = None

    def encoding(self, backprop: bool, whitened: bool, side: int) -> Encoding:
        """Return the encoding before any `pool_grid`, for an input whose shorter side is `side`."""
        require(
            self.layer != "nnl" or not backprop,
            "Filters trained by backpropagation cannot be used with layer=nnl. Leave `layer` out.",
        )
        normalize = not backprop and self.layer != "conv"
        # Unwhitened patches are so alike that only a steep power separates their cosines.
        default_power = 40.0 if normalize and not whitened else 1.0
        return Encoding(
            normalize=normalize,
            stride=-(-side // MAX_POSITIONS) if self.stride is None else self.stride,
            power=default_power if self.power is None else self.power,
            threshold=self.threshold,
            both_signs=self.both_signs,
            pool=self.pool,
            pool_window=self.pool_window,
            pool_stride=self.pool_stride,
            pool_padding=self.pool_padding,
            sqrt=self.sqrt,
        )


ENCODING_ARGUMENTS = [field.name for field in fields(EncodingConfig)]


def per_block(settings: Mapping[str, object], count: int | None = None) -> list[dict[str, Any]]:
    """Split settings by block. Each is one value for all blocks, or a list with one per block."""
    lists = {name: value for name, value in settings.items() if isinstance(value, list)}
    count = count or max([1, *map(len, lists.values())])
    for name, values in lists.items():
        require(
            len(values) == count,
            f"{name} has {len(values)} values for {count} blocks. "
            "Give one value for all blocks, or one per block.",
        )
    return [
        {**settings, **{name: values[index] for name, values in lists.items()}}
        for index in range(count)
    ]


class ResolvedBlock(NamedTuple):
    """How a block's features are computed."""

    encoding: Encoding
    grid: int | None = None  # the cells a side that the encoded maps are then averaged to
    auto: bool = False  # whether a ridge readout chooses how much the block and its cells count


def resolve_block(block: Block, config: EncodingConfig, image_shape: Shape | None) -> ResolvedBlock:
    """Resolve a block's encoding. Only `stride=None` and `pool_grid` need the `image_shape`."""
    auto = config.pool_grid == "auto"
    grid = DEFAULT_GRID if config.pool_grid == "auto" else config.pool_grid
    require_positive(pool_grid=grid)
    side = 1 if image_shape is None else min(block.input_shape(image_shape)[:2])
    encoding = config.encoding(block.bias is not None, block.whitening is not None, side)
    if grid is None or encoding.has_gaussian_weights:
        return ResolvedBlock(encoding, grid, auto)
    # Max and average pooling reach the grid themselves, with windows that overlap by about 40%.
    positions = encoding.positions(side, block.window)
    grid = min(grid, positions)
    stride = max(min(round(positions / (grid + 0.7)), positions // grid), 1)
    window = positions - (grid - 1) * stride
    pooled = replace(encoding, pool_window=window, pool_stride=stride, pool_padding=False)
    return ResolvedBlock(pooled, None, auto)


@dataclass(frozen=True)
class LayerRequest:
    """One layer of a stack, as a `LayerSpec` or a recipe describes it."""

    name: str  # for messages
    windows: Sequence[int]  # one per block
    whitened: bool  # whether the block that the layer above reads is whitened
    encoding: EncodingSettings | None  # None if the layer above states its own `below_encoding`
    cells: int | None = None
    read: bool | Grid | EncodingSettings = False
    backprop: bool = False
    names_its_input: bool = False  # whether it sets `below` itself
    cells_at_most: bool = False  # whether `cells` is an upper bound, and not an approximate aim
    overlap: float | None = None  # how many cells a pooling window reaches from its centre

    @property
    def read_settings(self) -> EncodingSettings:
        """The settings that `read` adds to `encoding` for the readout."""
        if isinstance(self.read, dict):
            return self.read
        return {} if isinstance(self.read, bool | None) else {"pool_grid": self.read}


class ResolvedLayer(NamedTuple):
    """One layer of a stack, with every size filled in."""

    output: Encoding | None  # the `below_encoding` of the layer above
    read: bool  # whether the layer contributes features
    readout: EncodingConfig  # how a block at this depth is encoded for the readout


def resolve_layers(requests: Sequence[LayerRequest], side: int) -> list[ResolvedLayer]:
    """Resolve a stack, from the bottom up, for images whose shorter side is `side`.

    If no layer is marked as read, the last one is. The result is shorter than `requests` if
    `cells` leaves too small an input for a layer, or if a layer of several blocks ends the stack.
    """
    follows_size = any(request.cells is not None for request in requests)
    layers: list[LayerRequest] = []
    outputs: list[Encoding | None] = []
    for request in requests:
        window = max(request.windows)
        if layers and follows_size and request.encoding is not None and side < window:
            break
        if layers and _ends_stack(layers[-1], request):
            layers[-1] = replace(layers[-1], read=layers[-1].read or request.read or True)
            break
        request, output = _with_output(request, side)
        layers.append(request)
        outputs.append(output)
        if output is not None:
            side = max(output.cells(side, window), 1)
    if layers and not any(layer.read for layer in layers):
        layers[-1] = replace(layers[-1], read=True)
    return [
        ResolvedLayer(output, bool(layer.read), _readout_config(layers, depth))
        for depth, (layer, output) in enumerate(zip(layers, outputs, strict=True))
    ]


def _ends_stack(lower: LayerRequest, upper: LayerRequest) -> bool:
    """A layer learns on a single block, so it cannot lie on several unless it names one."""
    ends = len(lower.windows) > 1 and lower.encoding is not None and not upper.names_its_input
    if ends:
        log.warning(f"The layer below {upper.name} has several blocks, so the stack ends there.")
    return ends


def _with_output(request: LayerRequest, side: int) -> tuple[LayerRequest, Encoding | None]:
    """Return the request with `cells` turned into strides, and the encoding of its output."""
    if request.encoding is None:
        return request, None
    try:
        settings = _sized(request.encoding, request, side)
        output = EncodingConfig(**settings).encoding(request.backprop, request.whitened, side)
    except TypeError as error:
        raise InputError(
            f"The encoding of {request.name} has a value of the wrong type: {request.encoding}. "
            "Give one number for each stride, the pooling window, the power and the threshold."
        ) from error
    return replace(request, encoding=settings), output


def _sized(given: EncodingSettings, request: LayerRequest, side: int) -> EncodingSettings:
    """Choose the strides and the pooling window that are not given, to get the request's cells."""
    if (cells := request.cells) is None:
        return given
    require(type(cells) is int and cells > 0, f"cells must be a count from 1, not {cells!r}.")
    overlap = request.overlap
    require(
        overlap is None or (type(overlap) in (int, float) and 0 <= overlap <= 1),
        f"overlap must be a number from 0 to 1, not {overlap!r}.",
    )
    stride = given.get("stride") or -(-side // (MAX_POSITIONS_PER_CELL * cells))
    per_cell = (side - max(request.windows) + 1) / stride / cells
    whole = math.ceil(per_cell) if request.cells_at_most else round(per_cell)
    pool_stride = given.get("pool_stride") or max(whole, 1)
    reach = pool_stride if overlap is None else max(int(overlap * per_cell), 0)
    return {
        **given,
        "stride": stride,
        "pool_stride": pool_stride,
        "pool_window": given.get("pool_window", 2 * reach + 1),
    }


def _readout_config(layers: Sequence[LayerRequest], depth: int) -> EncodingConfig:
    """A block at a depth that is not read takes the `read` of the next layer that is.

    That happens when a recipe is given filter files instead of learning them.
    """
    candidates = [*layers[depth:], *reversed(layers[:depth])]
    reader = next(layer for layer in candidates if layer.read)
    settings: EncodingSettings = {**(layers[depth].encoding or {}), **reader.read_settings}
    return EncodingConfig(**settings)
