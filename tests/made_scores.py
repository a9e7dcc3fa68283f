"""Scores that are made up, so that the report can be tested without running a job."""

from pathlib import Path

import numpy as np
import xarray as xr

from latentda.report.studies import Case, Entry, Study
from latentda.verification.scorer import FAULTS, KINDS, STAGES

VARIABLES = ["x", "y", "radius", "angle", "state"]


def made_scores(values):
    """Results in which every score of a replicate has that replicate's value."""
    values = np.asarray(values, float)
    labels = {"stage": list(STAGES), "variable": VARIABLES, "score": list(KINDS)}
    scores = values[:, None, None, None] * np.ones([len(one) for one in labels.values()])
    arrays = {"scores": (("replicate", *labels), scores)}
    arrays["faults"] = ("replicate", "fault"), np.zeros((len(values), len(FAULTS)), int)
    return xr.Dataset(arrays, labels | {"fault": list(FAULTS), "climatology": ("replicate", np.arange(len(values)))})


def made_study(scores, **settings):
    """A study with a job for each key (filter, amplitude, skewness) of `scores`."""
    entries = [Entry("made", name, Case(*case), Path(name), name, {}, {}, one) for (name, *case), one in scores.items()]
    study = Study(settings, entries)
    study.index()
    return study
