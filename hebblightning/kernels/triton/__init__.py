"""The Triton backend for CUDA. It checks itself against PyTorch before it is trusted."""

import functools
import warnings

import torch
from torch import Tensor

from hebblightning.functional import unit
from hebblightning.kernels import plain
from hebblightning.kernels.plain import Backend
from hebblightning.kernels.specs import Encoding, Filters, Patches, Sums, patch_offsets
from hebblightning.kernels.triton import features, learning


class TritonBackend(Backend):
    name = "triton"

    def sums(self, weight: Tensor, patches: Patches, delta: float, rank: int) -> Sums:
        return learning.sums(weight, patches, delta, rank)

    def encode(self, images: Tensor, filters: Filters, encoding: Encoding) -> Tensor:
        trains = torch.is_grad_enabled() and (filters.weight.requires_grad or images.requires_grad)
        if trains or not features.supports(filters, encoding):
            return super().encode(images, filters, encoding)
        return features.encode(images, filters, encoding)


def self_check(backend: Backend, device: torch.device) -> None:
    """Raise unless `backend` agrees with PyTorch on a small case of awkward sizes."""
    generator = torch.Generator().manual_seed(0)
    pixels = torch.randint(256, (3, 13, 13, 3), generator=generator, dtype=torch.uint8).to(device)
    weight = unit(torch.rand(70, 48, generator=generator)).to(device)
    places = backend.locate(0, 150, 1, torch.arange(3, device=device), (3, 2, 13, 13, 3, 4))
    patches = Patches(pixels.flatten(), places, patch_offsets(13, 3, 4).to(device))
    images, filters = pixels.permute(0, 3, 1, 2) / 255, Filters(weight.view(70, 3, 4, 4))
    with plain.full_precision(device):
        found, expected = (
            (*b.sums(weight, patches, 0.2, 2), b.encode(images, filters, Encoding(pool_window=5)))
            for b in (backend, Backend())
        )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-4)


@functools.cache
def checked_backend(device: torch.device) -> Backend:
    """The Triton backend if it works on `device`. Otherwise PyTorch, with a warning."""
    backend = TritonBackend()
    try:
        self_check(backend, device)
    except Exception as error:  # drivers and compilers fail in ways of their own
        message = f"The Triton kernels failed their check on {device}, so PyTorch is used: {error}"
        warnings.warn(message, stacklevel=2)
        return Backend()
    return backend
