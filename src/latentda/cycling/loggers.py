"""Let several Lightning loggers stand wherever one is taken."""

from collections.abc import Iterable, Mapping
from typing import Any

from pytorch_lightning.loggers import Logger

__all__ = ["Loggers", "as_one_logger"]


class Loggers(Logger):
    """Passes metrics to each of several loggers."""

    def __init__(self, each: Iterable[Logger]) -> None:
        super().__init__()
        self.each = list(each)

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def for_trainer(self) -> list[Logger]:
        """The loggers that callbacks find in `trainer.loggers`."""
        return self.each

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        for logger in self.each:
            logger.log_metrics(dict(metrics), step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, as the loop has no hyperparameters of its own."""


def as_one_logger(given: Any) -> Any:
    """Return a logger or a list of them as one `Loggers`, and an empty list as None."""
    if not given or isinstance(given, Loggers):
        return given or None
    each = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(one, Logger) for one in each):
        raise ValueError("must be a Lightning logger, or a list of them")
    return Loggers(each)
