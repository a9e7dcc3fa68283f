"""How a twin makes the anomalies that it lacks."""

from typing import Annotated

from latentda.filters.etkf import ETKF
from latentda.settings import settings, whole

__all__ = ["ArchiveRun"]

Cycles = Annotated[int, whole(1, 10**6)]


@settings
class ArchiveRun:
    """The run whose forecast ensembles are the archive.

    Attributes:
        cycles, spin_up: Analyses that are kept, and those before them.
        filter: None is the job's own with no extra anomalies, and with adaptive inflation.
        validation: Analyses after the spin-up by whose error the VAE's stopping point is chosen.
        members: Its ensemble size.
    """

    members: Annotated[int, whole(1, 10**5)] = 24
    cycles: Cycles = 300
    spin_up: Cycles = 50
    filter: ETKF | None = None
    validation: Cycles = 100
