"""Logging the filters' vital signs, and stopping a run that has failed."""

from typing import Any

from lightning import Callback, Trainer

from hebblightning.errors import require


class HealthCheck(Callback):
    """For `FilterLearner`. With several blocks, the logged figure is that of the worst."""

    def __init__(self, stop_on_collapse: bool) -> None:
        self.stop_on_collapse = stop_on_collapse

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        for student in pl_module.students:
            require(
                student.weight.detach().norm(dim=1).isfinite().all(),
                f"The filters of window {student.settings.window} are no longer finite. Lower "
                f"learning_rate from {student.settings.learning_rate}, or use scaling: max_abs.",
            )
        blocks = pl_module._vitals()
        for name, worst in (
            ("converged", min),
            ("winning", min),
            ("top_share", max),
            ("spread", min),
        ):
            value = worst(getattr(vitals, name) for vitals in blocks)
            pl_module.log(f"filters/{name}", value, prog_bar=name == "converged")
        for student, vitals in zip(pl_module.students, blocks, strict=True):
            require(
                not (vitals.collapsed and self.stop_on_collapse),
                f"The filters of window {student.settings.window} have collapsed into copies of "
                f"one patch (spread {vitals.spread:.3f}; one filter wins {vitals.top_share:.0%}). "
                f"Lower the rule's delta, or learning_rate from {student.settings.learning_rate}, "
                "or set whiten.",
            )
