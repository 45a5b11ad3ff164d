"""Pictures of the filters as they form."""

from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.loggers import WandbLogger

from hebblightning.analysis.figures import draw_bank
from hebblightning.filters import FilterBank
from hebblightning.tracking import names

PICTURES = 10


class FilterPictures(Callback):
    """Sends a picture of a `FilterLearner`'s filters to W&B at each tenth of the run."""

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        step, steps = batch
        if not trainer.is_global_zero or (step + 1) * PICTURES // steps == step * PICTURES // steps:
            return
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                import wandb

                bank = FilterBank([s.block(slice(None), None, {}) for s in pl_module.students])
                record = {names.PICTURE: wandb.Image(draw_bank(bank))}
                logger.experiment.log({**record, names.PATCHES: sum(pl_module._seen)})
