"""A recipe's list of layers: their names as stages, and the files that connect the stages.

The first two layers are named `filters` and `stack`, and the others `layer3`, `layer4` and so on.
A recipe may use those names in place of the list. Strides, pooling and powers come from
`hebblightning.resolver`, which is imported only when needed, because it imports PyTorch.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hebblightning.errors import require
from hebblightning.results import WindowChoice

if TYPE_CHECKING:
    from hebblightning.kernels.specs import Encoding
    from hebblightning.resolver import LayerRequest, ResolvedLayer

BANK = "filters.safetensors"
ENCODING_KEYS = {
    "both_signs",
    "pool",
    "pool_padding",
    "pool_stride",
    "pool_window",
    "power",
    "sqrt",
    "stride",
    "threshold",
}
"""The keys of `encoding` and of `read`. The first also takes `SIZE_KEYS`, the other `pool_grid`."""
SIZE_KEYS = {"cells", "max_cells", "overlap"}
DEFAULT_WINDOW = 3
"""The first layer's window for `window: auto`, unless the training images favour a larger one."""
MODEL_WINDOW = 4
"""The window of a model that is given none."""
_FIRST = ["filters", "stack"]


def filter_file(out: Path | str, stage: str) -> str:
    """Return the path of the filters that a stage writes in the run's folder."""
    return f"{out}/{stage}/{BANK}"


def name_of(number: int) -> str:
    return _FIRST[number] if number < len(_FIRST) else f"layer{number + 1}"


def _number(name: object) -> int | None:
    if name in _FIRST:
        return _FIRST.index(str(name))
    match = re.fullmatch(r"layer([3-9]|[1-9]\d+)", str(name))
    return int(match[1]) - 1 if match else None


def is_stage(name: object) -> bool:
    return name == "classifier" or _number(name) is not None


def names(content: Mapping[str, object]) -> list[str]:
    """Return the stage names of a recipe's layers, from the bottom up."""
    numbers = (_number(name) for name, own in content.items() if own is not None)
    return [name_of(number) for number in sorted(n for n in numbers if n is not None)]


def named_keys(keys: list[str]) -> list[str]:
    """Rewrite a dotted key such as `layers.1.model` to use the stage's name: `stack.model`."""
    numbered = len(keys) > 1 and keys[0] == "layers" and keys[1].isdigit()
    return [name_of(int(keys[1])), *keys[2:]] if numbered else keys


def by_name(content: dict[str, Any], base: dict[str, Any]) -> dict[str, Any]:
    """Turn a recipe's list of layers into named stages, and drop any further layers of `base`."""
    if "layers" not in content:
        return content
    listed = content["layers"] or []
    require(
        isinstance(listed, list) and all(isinstance(layer, dict) for layer in listed),
        "layers must be a list, as in `layers: [{model: {window: 3}}]`. Check the indentation.",
    )
    require(not names(content), f"Give layers as a list or by name, not both: {names(content)}.")
    rest = {key: value for key, value in content.items() if key != "layers"}
    return rest | dict.fromkeys(names(base)) | {name_of(n): own for n, own in enumerate(listed)}


def giving_way(base: dict[str, Any], content: dict[str, Any]) -> dict[str, Any]:
    """Remove the pooling from the classifier of `base`, if the layers of `content` set `read`."""
    layers = (content[name] for name in names(content))
    if not any(isinstance(own, dict) and own.get("read") for own in layers):
        return base
    model = (base.get("classifier") or {}).get("model") or {}
    for key in (*ENCODING_KEYS, "pool_grid", "filters"):
        model.pop(key, None)
    return base


def follow_size(content: Mapping[str, Any]) -> bool:
    """Whether any layer's pooling depends on the size of the images."""
    layers = (content[name] for name in names(content))
    encodings = (own.get("encoding") for own in layers if isinstance(own, dict))
    return any(isinstance(own, dict) and SIZE_KEYS & set(own) for own in encodings)


def leave_window_open(content: Mapping[str, Any]) -> bool:
    """Whether the first layer has `window: auto`."""
    first = content.get(_FIRST[0])
    model = first.get("model") if isinstance(first, dict) else None
    return isinstance(model, dict) and model.get("window") == "auto"


def set_window(stages: dict[str, Any], choice: WindowChoice | None) -> None:
    """Replace the first layer's `window: auto` by the chosen window, or else by the default."""
    if leave_window_open(stages):
        model = stages[_FIRST[0]]["model"]
        model["window"] = DEFAULT_WINDOW
        if choice and choice["window"] != DEFAULT_WINDOW and model.get("whiten"):
            model["window"] = choice["window"]
            model.setdefault("components", choice["components"])


def first_encoding(stages: Mapping[str, Any], side: int) -> "Encoding | None":
    """Return the first layer's `encoding` for images of this side, or None if it has none."""
    from hebblightning.resolver import resolve_layers

    request = _request(_FIRST[0], dict(stages[_FIRST[0]]), None)
    return resolve_layers([request], side)[0].output


def connect(stages: dict[str, Any], out: Path | str, learns: bool, side: int) -> dict[str, Any]:
    """Return the stages to run, each with the filter files of the stages before it as its input.

    Args:
        stages: The stage configs by name. The layers' `encoding` and `read` are taken out.
        out: The run's folder.
        learns: If false, the classifier's filters exist already, and only its stage is returned.
        side: The shorter side of the images.
    """
    from hebblightning.resolver import resolve_layers

    listed = names(stages)
    uppers = [*(stages[name] for name in listed[1:]), None]
    requests = [
        _request(name, stages[name], upper) for name, upper in zip(listed, uppers, strict=False)
    ]
    resolved = resolve_layers(requests, side)
    kept = {name: stages[name] for name in listed[: len(resolved)]}
    for lower_name, lower, upper in zip(listed, resolved, list(kept.values())[1:], strict=False):
        model = upper["model"]
        model.setdefault("below", filter_file(out, lower_name))
        if lower.output is not None:
            model["below_encoding"] = asdict(lower.output) | (model.get("below_encoding") or {})
    if "classifier" not in stages:
        return kept
    if resolved:
        _connect_classifier(stages["classifier"]["model"], requests, resolved, out)
    return (kept if learns else {}) | {"classifier": stages["classifier"]}


def _request(name: str, stage: dict[str, Any], upper: dict[str, Any] | None) -> "LayerRequest":
    """Take `encoding` and `read` out of a stage's config, and describe it to the resolver."""
    from hebblightning.filters import split_reference
    from hebblightning.resolver import LayerRequest, per_block

    model, encoding, read = stage["model"], stage.pop("encoding", None), stage.pop("read", None)
    require(
        isinstance(encoding, dict | None)
        and (read == "auto" or isinstance(read, dict | int | None)),
        f"In {name}, encoding holds settings, and read is true, auto, a count or settings.",
    )
    unknown = set(encoding or ()) - ENCODING_KEYS - SIZE_KEYS
    unknown |= set(read if isinstance(read, dict) else ()) - ENCODING_KEYS - {"pool_grid"}
    for key in unknown:
        require(False, f"{name} cannot have {key} there. docs/recipes.md lists a layer's keys.")
    blocks = per_block(model)
    chosen = split_reference(str(upper["model"].get("below")))[1] if upper else None
    block_below_upper = blocks[min(chosen[0], len(blocks) - 1) if chosen else 0]
    settings: Any = encoding and {k: value for k, value in encoding.items() if k not in SIZE_KEYS}
    cells, max_cells = ((encoding or {}).get(key) for key in ("cells", "max_cells"))
    overlap = (encoding or {}).get("overlap")
    require(
        overlap is None or (cells, max_cells) != (None, None),
        f"In {name}, overlap needs cells or max_cells. Without them, set pool_window.",
    )
    return LayerRequest(
        name,
        # A window that is no number is left for the stage's own parser to refuse.
        windows=[b["window"] if isinstance(b.get("window"), int) else MODEL_WINDOW for b in blocks],
        whitened=bool(block_below_upper.get("whiten")),
        encoding=settings,
        cells=max_cells if cells is None else cells,
        cells_at_most=cells is None,
        overlap=overlap,
        read=read,
        backprop=model["class_path"].endswith("Classifier"),
        names_its_input="below" in model,
    )


def _connect_classifier(
    model: dict[str, Any],
    requests: Sequence["LayerRequest"],
    layers: Sequence["ResolvedLayer"],
    out: Path | str,
) -> None:
    """Give the classifier its filters, and each block the encoding of the layer at its depth.

    Settings that the classifier has already are kept.
    """
    from hebblightning.resolver import EncodingConfig

    block_counts = {filter_file(out, r.name): len(r.windows) for r in requests[: len(layers)]}
    read = [file for file, layer in zip(block_counts, layers, strict=True) if layer.read]
    given = model.setdefault("filters", read if len(read) > 1 else read[0])
    if given is None or all(layer.readout == EncodingConfig() for layer in layers):
        return
    depths = _depths(given if isinstance(given, list) else [given], block_counts)
    configs = [layers[min(depth, len(layers) - 1)].readout for depth in depths]
    for key, default in asdict(EncodingConfig()).items():
        values = [getattr(config, key) for config in configs]
        if any(value != default for value in values):
            model.setdefault(key, values if len(set(map(repr, values))) > 1 else values[0])


def _depths(references: Sequence[str], block_counts: Mapping[str, int]) -> Iterator[int]:
    """Yield the depth of each referenced block. The layers' own files do not exist yet."""
    from hebblightning.filters import FilterBank, split_reference

    for reference in references:
        path, chosen = split_reference(reference)
        if path in block_counts:
            yield from [list(block_counts).index(path)] * len(chosen or range(block_counts[path]))
        else:
            yield from (block.depth for block in FilterBank.load(reference).blocks)
