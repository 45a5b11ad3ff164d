"""A checkpoint that is always usable: saved on a timer, on a signal and at the end."""

import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from hebblightning.errors import Interrupted


class ResumableCheckpoint(Checkpoint):
    """Saves between steps only, when the state is whole. SIGTERM and Ctrl-C wait for that."""

    def __init__(self, path: Path, interval: float) -> None:
        self.path, self.interval = path, interval
        self.began = self.saved = time.monotonic()
        self.signal = 0
        self.handlers: dict[int, Any] = {}

    @property
    def seconds(self) -> float:
        """The time spent, with that of the attempts which this one continues."""
        return time.monotonic() - self.began

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.began -= state_dict["seconds"]

    def _listen(self, handler: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                self.handlers.setdefault(number, signal.signal(number, handler))

    def _stop_now(self, number: int, _: Any) -> None:
        raise Interrupted(number)

    def _stop_soon(self, number: int, _: Any) -> None:
        self.signal = number

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._listen(self._stop_now)  # features may take minutes, and nothing new is there to save

    on_test_start = on_train_start

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._listen(self._stop_soon)

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._listen(self._stop_soon)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if not trainer.is_last_batch:  # resumed from there, Lightning would skip the epoch's end
            self._consider(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._consider(trainer)

    def _consider(self, trainer: Trainer) -> None:
        due, number = time.monotonic() - self.saved >= self.interval, self.signal
        if trainer.world_size > 1:  # any rank may have got the signal, and all must act as one
            votes = torch.tensor([due, number], device=trainer.strategy.root_device)
            torch.distributed.all_reduce(votes, torch.distributed.ReduceOp.MAX)
            due, number = votes.tolist()
        if due or number:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved = time.monotonic()
        if number:
            raise Interrupted(number)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
        if self.signal:
            raise Interrupted(self.signal)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self.handlers:
            number, handler = self.handlers.popitem()
            if number == signal.SIGINT:  # Lightning puts back SIGTERM's itself
                signal.signal(number, handler)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self.teardown(trainer, pl_module, "fit")
