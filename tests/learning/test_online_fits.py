"""The two fits that the paper repeats at every analysis must do their work."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import command
from scipy.stats import skew, skewnorm

from latentda.config.options import as_filter
from latentda.observations.distributions import SkewNormal
from latentda.randomness import Streams

MOVING_CIRCLE = [
    *("cycle", "experiment=nonstationary", "steps=300", "ensemble.size=32", "replicates.climatologies=3"),
    *("replicates.runs=3", "procedure.candidates=3", "vae.screening=0", "vae.validation_runs=4"),
    *("logger=none", "trainer.progress=false", "~baselines.no_da", "~baselines.etkf", "~baselines.etkf_debiased"),
]


def forecast_crps(filter):
    command(*MOVING_CIRCLE, f"filter={filter}", f"hydra.run.dir={filter}")
    scores = json.loads(Path(filter, "metrics.json").read_text())["crps"]["forecast"]
    return {name: score["mean"] for name, score in scores.items()}


def test_fine_tuning_beats_a_frozen_vae_on_the_moving_circle():
    """Both filters meet the same truths and start from the same VAEs, which the second job finds in the cache."""
    frozen = forecast_crps("single_clima")
    finetuned = forecast_crps("single_transfer")
    assert finetuned["radius"] < 0.7 * frozen["radius"]
    assert finetuned["state"] < 0.9 * frozen["state"]


def skewness_after_second_vae(**fit):
    """Return the mean skewness of encoded innovations that are almost all observation error."""
    innovations = 0.05 * np.random.default_rng(0).normal(size=(16, 32, 1))
    second = as_filter({"name": "double_clima", "innovation_map": {"paired": False, "fit": fit}}).innovation_map
    mapped = second.misfit(innovations, SkewNormal(1.0, -12.0), None, Streams.grid(0, runs=16), local=False)
    return skew(mapped.perturbed, axis=1).mean()


def test_the_second_vae_learns_to_make_skewed_innovations_more_gaussian():
    """It starts as a linear map, which keeps the error's skewness. All three fits see the same draws."""
    untrained = skewness_after_second_vae(rate=1e-12)
    assert untrained == pytest.approx(skewnorm(-12).stats("s"), abs=0.1)
    assert skewness_after_second_vae() > untrained + 0.015
    assert skewness_after_second_vae(epochs=100) > untrained + 0.2
