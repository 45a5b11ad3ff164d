"""What a stage sends to W&B when it ends."""

from pathlib import Path
from typing import Any

from hebblightning.analysis import selectivity
from hebblightning.filters import FilterBank
from hebblightning.tracking import artifacts, names


def log_filters(run: Any, bank: FilterBank, folder: Path, with_picture: bool) -> None:
    import wandb

    artifacts.publish(run, folder / artifacts.FILE)
    run.log({names.FILTER_TABLE: wandb.Table(list(selectivity.COLUMNS), selectivity.table(bank))})
    if with_picture:
        run.log({names.PICTURE: wandb.Image(str(folder / "filters.png"))})


def log_test(run: Any, summary: dict[str, Any]) -> None:
    import wandb

    errors = (summary[name]["class_errors"] for name in ("test", "shadow"))
    classes = [list(row) for row in zip(summary["data"]["classes"], *errors, strict=True)]
    strengths = [list(row.values()) for row in summary["shadow_strengths"]]
    run.log(
        {
            names.CLASS_TABLE: wandb.Table(["class", "top1_error", "shadow_top1_error"], classes),
            names.SHADOW_TABLE: wandb.Table(["strength", "top1_error", "images"], strengths),
        }
    )
