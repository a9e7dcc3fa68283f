"""The aquifer as a calibration with a known truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from latentda.models.aquifer import Aquifer
from latentda.randomness import Streams
from latentda.verification.scorer import crps

__all__ = ["AquiferTwin"]

_EXAMPLES = 2000


@dataclass(frozen=True)
class AquiferTwin:
    """Only `observations` pass from the truth to a filter."""

    model: Aquifer
    truth: NDArray
    streams: Streams

    @classmethod
    def drawn(cls, model: Aquifer, seed: int) -> "AquiferTwin":
        streams = Streams.grid(seed).child("aquifer")
        return cls(model, model.channels(1, streams.child("truth").generators[0])[0], streams)

    def parameters(self) -> dict[str, dict[str, NDArray]]:
        """All seeds share the examples, and so a VAE."""
        return {
            "channel": {"examples": self.model.channels(_EXAMPLES, Streams.grid(0).child("examples").generators[0])}
        }

    def observations(self) -> pd.DataFrame:
        exact = self.model(self.truth)
        values = exact + self.model.error * self.streams.child("errors").normal(len(exact))[0]
        rows, columns = self.model.positions.T
        return pd.DataFrame({"y": rows, "x": columns, "value": values, "error_std": self.model.error})

    def scores(self, members: NDArray) -> dict[str, float]:
        """Of fields (member, y, x). The prediction is of three pumping tests that no filter has seen."""
        predicted = np.array([self.model.other_tests(member) for member in members])
        return {
            "crps": float(crps(members, self.truth, 0).mean()),
            "prediction_crps": float(crps(predicted, self.model.other_tests(self.truth), 0).mean()),
            "rmse": float(np.sqrt(np.square(members.mean(0) - self.truth).mean())),
            "spread": float(np.sqrt(members.var(0, ddof=1).mean())),
        }
