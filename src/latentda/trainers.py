"""Run a Lightning Trainer in this process, on one device, without banners."""

import logging
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

__all__ = ["run_trainer"]

_TERMINATED = 143


def run_trainer(module: LightningModule, batches: Iterable[Any], **options: Any) -> None:
    """Pass once through `batches` with `Trainer.fit`. Calls may nest.

    The environment is named because Lightning would otherwise read a Slurm allocation as a request for
    distributed training. Lightning answers SIGTERM with exit status 0, which a scheduler takes for success.
    """
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [log.level for log in logs]
    options = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu", **options}
    try:
        for log in logs:
            log.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            trainer = Trainer(
                devices=1,
                max_epochs=1,
                enable_checkpointing=False,
                enable_model_summary=False,
                plugins=[LightningEnvironment()],
                **options,
            )
            trainer.fit(module, batches)
    except SIGTERMException:
        raise SystemExit(_TERMINATED) from None
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)
