"""Load what `latentda train` wrote. No file can run code."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from latentda.analysis.error_choice import ErrorChoice
from latentda.filters.hybrid import Anomalies, StoredAnomalies
from latentda.observations.error_models.base import InnovationMap

__all__ = ["load_anomalies", "load_errors"]


def load_anomalies(path: str | PathLike[str], **settings: Any) -> Anomalies:
    """The `extra` of an ETKF, from a checkpoint of `latentda train network=anomaly`: its anomalies and its VAE.

    `settings` are further arguments of `Anomalies`. `network=None` takes the anomalies as they are stored.
    """
    from latentda.storage.anomalies import load_archived

    path = Path(path).expanduser()
    pool, vae, _ = load_archived(path)
    own: dict[str, Any] = {"source": pool, "network": vae.network if vae else None, "vae": vae, "path": path}
    return StoredAnomalies(**own | settings)


def load_errors(path: str | PathLike[str], unbiased: Sequence[str] | bool = False) -> InnovationMap:
    """An `ErrorVAE` that starts from a checkpoint of `latentda train network=errors`, or from an analysis's memory."""
    given: Any = {"checkpoint": path, "unbiased": unbiased}
    return ErrorChoice("learn", **given).innovation_map(None)
