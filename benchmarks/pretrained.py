"""Fit a linear probe on a pretrained ResNet-18, which a user with photographs would try first.

Usage:
    python benchmarks/pretrained.py SET.npz [--weights FILE] [--size 128]

The file holds train_images and test_images (n, H, W, C, uint8), train_labels and test_labels. The
weights are those of timm/resnet18.a1_in1k, which was trained on ImageNet with labels. Without
`--weights` they are downloaded, which needs `pip install huggingface_hub`. The output is one line
of JSON, with the test `error` in percent.
"""

import argparse
import json
from pathlib import Path

import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from small_cnn import load
from torch import Tensor

IMAGENET_MEAN = torch.tensor([0.485, 0.456, 0.406])[:, None, None]
IMAGENET_STD = torch.tensor([0.229, 0.224, 0.225])[:, None, None]


def download_weights() -> str:
    try:
        from huggingface_hub import hf_hub_download
    except ModuleNotFoundError:
        raise SystemExit(
            "Downloading the weights needs `pip install huggingface_hub`. Or give --weights FILE."
        ) from None
    return str(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))


def resnet18(images: Tensor, state: dict[str, Tensor]) -> Tensor:
    """Return the mean over positions of the last three stages' outputs, concatenated."""

    def conv_norm(maps: Tensor, conv: str, norm: str, stride: int = 1) -> Tensor:
        weight = state[f"{conv}.weight"]
        maps = F.conv2d(maps, weight, None, stride, weight.shape[-1] // 2)
        mean, variance = state[f"{norm}.running_mean"], state[f"{norm}.running_var"]
        return F.batch_norm(maps, mean, variance, state[f"{norm}.weight"], state[f"{norm}.bias"])

    maps, means = F.max_pool2d(conv_norm(images, "conv1", "bn1", 2).relu(), 3, 2, 1), []
    for stage in range(1, 5):
        for block in range(2):
            name, stride = f"layer{stage}.{block}", 2 if stage > 1 and block == 0 else 1
            residual = conv_norm(maps, f"{name}.conv1", f"{name}.bn1", stride).relu()
            residual = conv_norm(residual, f"{name}.conv2", f"{name}.bn2")
            if stride == 2:
                maps = conv_norm(maps, f"{name}.downsample.0", f"{name}.downsample.1", 2)
            maps = (maps + residual).relu()
        means.append(maps.float().mean((2, 3)))
    return torch.cat(means[1:], 1)


@torch.no_grad()
def embed(images: Tensor, state: dict[str, Tensor], size: int) -> Tensor:
    """Resize images of 0 to 255, and return their features in float64."""
    bfloat16, parts = bool(torch.cpu.get_capabilities().get("avx512_bf16")), []
    for batch in images.split(50):
        batch = F.interpolate(batch.expand(-1, 3, -1, -1) / 255, size, mode="bicubic").clamp(0, 1)
        batch = (batch - IMAGENET_MEAN) / IMAGENET_STD
        with torch.autocast("cpu", enabled=bfloat16):
            parts.append(resnet18(batch.contiguous(memory_format=torch.channels_last), state))
    return torch.cat(parts).double()


def ridge(train: Tensor, targets: Tensor, test: Tensor) -> Tensor:
    """Predict from standardised features, with the penalty of least leave-one-out error."""
    mean, std, target_mean = train.mean(0), train.std(0) + 1e-6, targets.mean(0)
    train, test, targets = (train - mean) / std, (test - mean) / std, targets - target_mean
    left, singular, right = torch.linalg.svd(train, full_matrices=False)
    projected = left.T @ targets

    def leave_one_out_error(penalty: float) -> float:
        shrinkage = singular**2 / (singular**2 + penalty)
        leverage = left**2 @ shrinkage + 1 / len(train)
        residuals = targets - left @ (shrinkage[:, None] * projected)
        return float((residuals / (1 - leverage)[:, None]).square().mean())

    penalty = min(torch.logspace(0, 5, 16).tolist(), key=leave_one_out_error)
    weights = right.T @ ((singular / (singular**2 + penalty))[:, None] * projected)
    return test @ weights + target_mean


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the .npz file")
    parser.add_argument("--weights", type=Path, help="the network's safetensors file")
    parser.add_argument("--size", type=int, default=128, help="the side that images are resized to")
    options = parser.parse_args()
    state = load_file(options.weights or download_weights())
    (images, labels), (test_images, test_labels) = (
        load(options.data, s) for s in ("train", "test")
    )
    train, test = (embed(each, state, options.size) for each in (images, test_images))
    scores = ridge(train, F.one_hot(labels).double(), test)
    error = 100 * float((scores.argmax(1) != test_labels).double().mean())
    print(json.dumps({"error": round(error, 2)}))


if __name__ == "__main__":
    main()
