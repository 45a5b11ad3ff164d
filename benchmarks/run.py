"""Time each kernel against plain PyTorch, on the GPU if there is one.

Usage:
    python benchmarks/run.py --data CIFAR10 --json speed.json [--only learn stacked]

The implementations take turns in one process. A throughput is the median over the rounds, and a
speedup is the median of each round's own ratio.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import get_args

import baselines
import common
import peak
import torch
import torch.nn.functional as F
from common import DEVICE, Job, Throughputs
from torch import Tensor

from hebblightning import Classifier, Encoding, FilterLearner
from hebblightning.data import CIFAR10DataModule
from hebblightning.functional import unit
from hebblightning.kernels import Kernels, plain, select
from hebblightning.kernels.cpu import FASTEST
from hebblightning.kernels.specs import Filters
from hebblightning.rules import SoftHebb
from hebblightning.whitening import fit_whitening

STACK = [(3, 32, 26, 0.1, 2), (2, 192, 64, 1.0, 2), (2, 1280, 192, 1.0, 3)]
"""The window, filters, whitening components, whitening ridge and power of each layer."""

Measurements = dict[str, float | dict[str, int]]
Encoder = Callable[[Tensor, Tensor], Tensor]
"""Maps images and filters to pooled features."""


@dataclass(frozen=True)
class Workload:
    """The data and the amount of work for a benchmark."""

    cifar: Path
    data: CIFAR10DataModule
    rounds: int
    shrink: int

    def size(self, full: int, minimum: int = 8) -> int:
        """Return a number of images, patches or filters, divided by `--shrink`."""
        return max(full // self.shrink, minimum)

    def images(self, count: int) -> Tensor:
        """Return the first `size(count)` training images, as (n, 3, 32, 32) floats."""
        return self.data.split("train").images(torch.arange(self.size(count)), DEVICE)


def extract_patches(images: Tensor, window: int) -> Tensor:
    return F.unfold(images, window).transpose(1, 2).flatten(0, 1)


def benchmark_learning(work: Workload, window: int) -> Measurements:
    """Compare whole calls of `Trainer.fit`, set-up included, with bare steps on ready patches."""
    patches = unit(extract_patches(work.images(100), window))
    minibatches = patches[torch.randperm(len(patches))[:20_000]].split(1000) * work.size(15, 1)
    weight = torch.randn(400, 3 * window**2, device=DEVICE)

    def dense() -> float:
        for minibatch in minibatches:
            baselines.dense_step(weight, minibatch)
        return sum(map(len, minibatches))

    def ours(kernels: Kernels) -> float:
        count = work.size(32_000_000 // window)
        common.quiet_trainer().fit(FilterLearner(window, patches=count, kernels=kernels), work.data)
        return count

    jobs: dict[str, Job] = {"dense": dense, "ours": partial(ours, "auto")}
    compare_float32 = window == 4 and DEVICE.type == "cpu"
    if compare_float32:
        jobs |= {"float32": partial(ours, "float32"), "peak": peak.multiply_adds}
    speeds = Throughputs(jobs, work.rounds)
    result: Measurements = {
        "speedup": speeds.ratio("ours", "dense"),
        "patches_per_second": {name: n for name, n in speeds.medians().items() if name != "peak"},
    }
    if compare_float32:
        operations_per_patch = 2 * weight.numel()
        result["peak_gflops"] = round(speeds.median("peak") / 1e9)
        result["float32_speedup"] = speeds.ratio("float32", "dense")
        result["float32_share_of_peak"] = speeds.ratio("float32", "peak", operations_per_patch)
    return result


def benchmark_softhebb(work: Workload) -> Measurements:
    """Compare whole fits of SoftHebb at W = 5 and K = 96, with the fused kernel and in PyTorch."""

    def learn(kernels: Kernels, count: int) -> float:
        learner = FilterLearner(
            window=5,
            num_filters=96,
            rule=SoftHebb(),
            patches=count,
            kernels=kernels,
            scaling="max_abs",
            minibatch=10_240,
            stop_on_collapse=False,
        )
        common.quiet_trainer().fit(learner, work.data)
        return count

    jobs = {
        "torch": partial(learn, "torch", work.size(1_000_000, 10_240)),
        "ours": partial(learn, "auto", work.size(5_000_000, 10_240)),
    }
    speeds = Throughputs(jobs, work.rounds)
    return {"speedup": speeds.ratio("ours", "torch"), "patches_per_second": speeds.medians()}


def random_stack(work: Workload) -> list[tuple[Filters, Encoding]]:
    """Return three layers of random filters, each with a whitening that is fitted to its input."""
    maps = work.images(256)
    layers: list[tuple[Filters, Encoding]] = []
    for window, full_count, full_components, ridge, power in STACK:
        count, components = work.size(full_count), work.size(full_components)
        whitening = fit_whitening(extract_patches(maps, window)[:20_000], ridge, components)
        weight = unit(torch.randn(count, components, device=DEVICE) @ unit(whitening))
        filters = Filters(weight.view(count, -1, window, window), None, whitening, 0.5)
        encoding = Encoding(
            power=power, both_signs=not layers, pool="centred", pool_window=5, sqrt=True
        )
        maps = select(DEVICE).encode(maps, filters, encoding)
        layers.append((filters, encoding))
    return layers


def operations_per_image(layers: list[tuple[Filters, Encoding]]) -> list[int]:
    """Count two operations for each multiply-add of each whitening and each layer's filters."""
    side, counts = 32, []
    for (weight, _, whitening, _), encoding in layers:
        assert whitening is not None
        window = weight.shape[-1]
        for per_patch in (whitening.numel(), len(whitening) * len(weight)):
            counts.append(2 * encoding.positions(side, window) ** 2 * per_patch)
        side = encoding.cells(side, window)
    return counts


def benchmark_stack(work: Workload) -> Measurements:
    """Time the features of three whitened layers with each value of `kernels`."""
    images, layers = work.images(2048), random_stack(work)

    def encode(kernels: Kernels, maps: Tensor) -> Tensor:
        for filters, encoding in layers:
            maps = select(DEVICE, kernels).encode(maps, filters, encoding)
        return maps

    def encode_all(kernels: Kernels) -> float:
        batches = images.split(128)[: 4 if kernels == "torch" else None]
        with select(DEVICE, kernels).constant_filters():
            return sum(len(encode(kernels, batch)) for batch in batches)

    with plain.full_precision(DEVICE):
        found, expected = encode("int8", images[:64]), encode("torch", images[:64])
        jobs: dict[str, Job] = {
            kernels: partial(encode_all, kernels) for kernels in get_args(Kernels)
        }
        peaks: dict[str, Job] = {
            "float32 peak": peak.multiply_adds,
            "peak": partial(peak.multiply_adds, FASTEST),
        }
        speeds = Throughputs(jobs | (peaks if DEVICE.type == "cpu" else {}), work.rounds)
    result: Measurements = {
        "speedup": speeds.ratio("int8", "torch"),
        "speedup_over_float32": speeds.ratio("int8", "float32"),
        "relative_difference": round(float((found - expected).norm() / expected.norm()), 4),
        "images_per_second": {name: speeds.medians()[name] for name in jobs},
    }
    if DEVICE.type == "cpu":
        # Pixels are whitened in float32. The rest uses the narrowest arithmetic that the CPU has.
        first, *rest = operations_per_image(layers)
        shares = (
            speeds.ratio("int8", "float32 peak", first),
            speeds.ratio("int8", "peak", sum(rest)),
        )
        result["share_of_peak"] = round(sum(shares), 2)
        result["peak_giga_operations"] = {name: round(speeds.median(name) / 1e9) for name in peaks}
    return result


def benchmark_features(work: Workload) -> Measurements:
    """Time the features of the paper's one-block network, after checking that all forms agree."""
    images = work.images(1200)
    learner = FilterLearner(patches=work.size(3_000_000))
    common.quiet_trainer().fit(learner, work.data)
    weight = learner.bank().blocks[0].weight.to(DEVICE)
    auto, float32 = select(DEVICE), select(DEVICE, "float32")
    # Slower forms get fewer images, so that all take a similar time.
    encoders: dict[str, tuple[Encoder, int]] = {
        "literal": (baselines.literal_features, 40),
        "tuned": (baselines.tuned_features, 400),
        "torch_path": (lambda x, w: plain.encode(x, Filters(w), Encoding()), 200),
        "ours": (lambda x, w: auto.encode(x, Filters(w), Encoding()), 1200),
        "float32": (lambda x, w: float32.encode(x, Filters(w), Encoding()), 1200),
    }

    def encode_all(encode: Encoder, count: int) -> float:
        return sum(len(encode(batch, weight)) for batch in images[: work.size(count)].split(40))

    with plain.full_precision(DEVICE):
        expected = baselines.literal_features(images[:8], weight)
        for encode, _ in encoders.values():
            torch.testing.assert_close(encode(images[:8], weight), expected, atol=5e-3, rtol=0)
        jobs = {name: partial(encode_all, *entry) for name, entry in encoders.items()}
        speeds = Throughputs(jobs, work.rounds)
    best_in_pytorch = max(("tuned", "torch_path"), key=speeds.median)
    return {
        "speedup": speeds.ratio("ours", "literal"),
        "speedup_over_best": speeds.ratio("ours", best_in_pytorch),
        "images_per_second": speeds.medians(),
    }


def benchmark_conv_baseline(work: Workload) -> Measurements:
    """Compare whole fits of the one-block CONV network with bare steps of stock PyTorch layers."""
    data = CIFAR10DataModule(work.cifar, refit=True, limit=work.size(3000, 20))
    train, indices = data.split("train"), torch.arange(work.size(300))
    images, labels = train.images(indices, DEVICE), train.labels(indices).to(DEVICE)
    network = baselines.conv_network(DEVICE)
    optimizer = torch.optim.Adam(network.parameters(), 1e-4, fused=True)

    def stock() -> float:
        optimizer.zero_grad()
        F.cross_entropy(network(images), labels).backward()
        optimizer.step()
        return len(images)

    def ours() -> float:
        common.quiet_trainer().fit(Classifier(), data)
        return len(train)

    speeds = Throughputs({"stock": stock, "ours": ours}, work.rounds)
    return {"speedup": speeds.ratio("ours", "stock"), "images_per_second": speeds.medians()}


BENCHMARKS: dict[str, Callable[[Workload], Measurements]] = {
    "learn": partial(benchmark_learning, window=4),
    "learn_w2": partial(benchmark_learning, window=2),
    "learn_w8": partial(benchmark_learning, window=8),
    "softhebb": benchmark_softhebb,
    "features": benchmark_features,
    "stacked": benchmark_stack,
    "baseline": benchmark_conv_baseline,
}
SECONDARY = {"learn_w2", "learn_w8", "softhebb", "baseline"}
"""These benchmarks run for at most three rounds."""


def main() -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the CIFAR-10 folder")
    parser.add_argument("--json", type=Path, help="also write the results to this file")
    parser.add_argument("--rounds", type=int, default=5, help="the number of timed rounds")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, help="run only these benchmarks")
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the work by this, to check that it runs"
    )
    options = parser.parse_args()
    data = CIFAR10DataModule(options.data, refit=True)
    work = Workload(options.data, data, options.rounds, options.shrink)
    shorter = replace(work, rounds=min(work.rounds, 3))
    results: dict[str, object] = {
        "kernels": select(DEVICE).name,
        "threads": torch.get_num_threads(),
    }
    for name in options.only or BENCHMARKS:
        results[name] = BENCHMARKS[name](shorter if name in SECONDARY else work)
    text = json.dumps(results, indent=2)
    print(text)
    if options.json:
        options.json.write_text(text + "\n")


if __name__ == "__main__":
    common.run_script(main)
