"""The maps and the findings of a calibration whose members are made up."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from latentda.report.calibration import Calibration


def made_calibration(shape, withheld_misfit=1.0):
    rng = np.random.default_rng(0)
    dims = "member", *("layer", "y", "x")[-len(shape) :]
    prior, posterior = (xr.Dataset({"k": (dims, rng.normal(0, spread, (6, *shape)))}) for spread in (1, 0.3))
    feedback = pd.DataFrame({"value": [1.0, 2.0], "status": "used", "prior_mean": 0.0, "posterior_mean": 1.5})
    iterations = pd.DataFrame({"misfit": [9, 1.5], "withheld_misfit": [9, withheld_misfit], "failed_members": 0})
    feedback = feedback.assign(prior_spread=1.0, posterior_spread=0.3)
    return Calibration(prior, posterior, feedback, iterations.assign(model_seconds=0.0), "")


@pytest.mark.parametrize("shape", [(4, 5), (2, 4, 5)], ids=["flat", "layered"])
def test_a_fields_maps_show_the_truth_some_members_and_the_moments_of_the_first_layer(shape):
    calibration = made_calibration(shape)
    truth = np.random.default_rng(1).normal(size=shape)
    panels = [axes for axes in calibration.figures({"k": truth})["field_k"].axes if axes.images]
    assert [axes.get_title() for axes in panels[:6]] == ["truth", "member 0", "member 1", "member 2", "mean", "spread"]
    for row, stage in ((panels[:6], calibration.prior), (panels[6:], calibration.posterior)):
        members = stage["k"].values.reshape(6, -1, 4, 5)[:, 0]
        expected = [truth.reshape(-1, 4, 5)[0], *members[:3], members.mean(0), members.std(0, ddof=1)]
        np.testing.assert_allclose([axes.images[0].get_array() for axes in row], expected)
    scales = [axes.images[0].get_clim() for axes in panels]
    assert scales[:6] == scales[6:]


def test_a_fit_that_misses_only_the_withheld_observations_is_reported():
    assert not made_calibration((4, 5), withheld_misfit=2.9).findings
    overfitted = made_calibration((4, 5), withheld_misfit=3.1)
    (finding,) = overfitted.findings
    assert "withheld observations by 3.1 times their errors, and the others by 1.5" in finding
    assert "by 3.1 times" in repr(overfitted) and "by 3.1 times" in overfitted._repr_html_()
