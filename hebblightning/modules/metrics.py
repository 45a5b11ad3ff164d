"""Top-1, top-5 and per-class error over all ranks."""

from typing import Any

from torch import Tensor, nn
from torchmetrics.classification import MulticlassStatScores


class ErrorRates(nn.Module):
    def __init__(self, classes: int) -> None:
        super().__init__()
        self.top1 = MulticlassStatScores(classes, average=None, validate_args=False)
        self.top5 = MulticlassStatScores(
            classes, min(5, classes), average=None, validate_args=False
        )

    def update(self, logits: Tensor, labels: Tensor) -> None:
        self.top1.update(logits, labels)
        self.top5.update(logits, labels)

    def finish(self) -> dict[str, Any]:
        """The errors in percent, and a fresh start. Every rank must call it."""
        top1, top5 = self.top1.compute().cpu(), self.top5.compute().cpu()
        self.top1.reset()
        self.top5.reset()
        hits, counts = top1[:, 0].tolist(), top1[:, 4].tolist()

        def error(right: int, count: int) -> float | None:
            return round(100 * (count - right) / count, 4) if count else None

        return {
            "top1_error": error(sum(hits), sum(counts)),
            "top5_error": error(int(top5[:, 0].sum()), sum(counts)),
            "images": sum(counts),
            "class_errors": list(map(error, hits, counts)),
        }
