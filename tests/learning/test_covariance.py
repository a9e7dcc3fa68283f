"""The network that supplies a covariance's fields, and its command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from helpers import ROOT
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import latentda as da
from latentda.analysis.prior import COVARIANCE, load_checkpoint_file
from latentda.commands.main import main
from latentda.learning.covariance import Batch, CovarianceUNet

TRAIN = ["train", "network=covariance", "data=forecasts.nc", "analyses=analyses.nc", "variables=[f]", "logger=none"]
TRAIN += ["output=net.ckpt", "covariance.fields=2", "covariance.width=4", "trainer.progress=false", "holdout=0.15"]


def test_the_training_analysis_is_the_kalman_one_and_skips_a_gap():
    torch.manual_seed(0)
    unet = CovarianceUNet(da.CovarianceNetwork(fields=3), channels=1)
    entries = torch.randperm(30)[:12]
    cells = np.column_stack(np.unravel_index(entries.numpy(), (5, 6)))
    errors = torch.randn(1, 12).index_fill(1, torch.tensor(0), np.nan)
    distances = cdist(cells, cells)
    batch = Batch(
        torch.randn(1, 7, 5, 6),
        (False, True),
        entries,
        torch.tensor(distances[:, :5]).float(),
        errors,
        torch.zeros(1, 5),
        0.1,
    )
    with torch.no_grad():
        means, variances = unet.analyse(batch)
        fields = unet(batch.inputs, batch.wraps)[0].flatten(1)[:, entries].numpy()
        ratios = distances / unet.log_lengths.exp().numpy()[:, None, None]
    covariance = np.einsum("kp,kq,kpq->pq", fields, fields, (1 + ratios) * np.exp(-ratios))
    gain = covariance[5:, 1:5] @ np.linalg.inv(covariance[1:5, 1:5] + 0.1 * np.eye(4))
    np.testing.assert_allclose(means[0], gain @ errors[0, 1:5].numpy(), atol=1e-4)
    np.testing.assert_allclose(variances[0], np.diag(covariance[5:, 5:] - gain @ covariance[1:5, 5:]), atol=1e-4)


def write_archive(is_recurring=False):
    """Write forecasts whose error is their own grain times a random number, with gaps. Return a further pair.

    A recurring error is one fixed pattern instead, which an archive holds.
    """
    rng = np.random.default_rng(0)
    forecasts = gaussian_filter(rng.normal(size=(61, 12, 14)), (0, 0.5, 0.5))
    truths = forecasts + (forecasts[0] if is_recurring else forecasts) * rng.normal(size=(61, 1, 1))
    truths[:-1][rng.random((60, 12, 14)) < 0.2] = np.nan
    forecasts[5, :3], truths[7] = np.nan, np.nan
    coordinates = {"time": pd.date_range("2020", periods=61), "y": 5.0 * np.arange(12), "x": 5.0 * np.arange(14)}
    forecasts, truths = (xr.Dataset({"f": (list(coordinates), one)}, coordinates) for one in (forecasts, truths))
    forecasts.isel(time=slice(60)).to_netcdf("forecasts.nc")
    truths.isel(time=slice(60)).to_netcdf("analyses.nc")
    rows = truths["f"][-1].drop_vars("time").to_dataframe("value").reset_index().sample(15, random_state=0)
    return forecasts.isel(time=-1), truths["f"][-1], rows.assign(variable="f", error_std=0.03)


def test_a_network_that_wins_is_kept_and_beats_the_archive():
    forecast, truth, rows = write_archive()
    main([*TRAIN, "covariance.steps=120", "covariance.rate=0.03"])
    result = da.assimilate(forecast, rows, checkpoint="net.ckpt")
    assert set(result.covariance["term"]) == {"network", "factor on the errors"}
    stored = da.assimilate(forecast, rows, "enoi", checkpoint="net.ckpt")
    ours, theirs = (float(((one.posterior["f"] - truth) ** 2).mean()) ** 0.5 for one in (result, stored))
    assert ours < 0.6 * theirs
    with pytest.raises(da.InputError, match="grid differs"):
        da.assimilate(forecast.isel(x=slice(1, None)), rows, checkpoint="net.ckpt")


def test_a_network_that_loses_is_dropped_and_the_archive_serves():
    forecast, _, rows = write_archive(is_recurring=True)
    main([*TRAIN, "covariance.steps=1"])
    assert load_checkpoint_file(Path("net.ckpt"), [COVARIANCE]).covariance is None
    assert "archive" in set(da.assimilate(forecast, rows, checkpoint="net.ckpt").covariance["term"])


def test_the_stored_checkpoint_of_format_1_gives_the_analysis_that_it_gave():
    forecast, _, rows = write_archive()
    stored = ROOT / "tests" / "formats" / "v5"
    result = da.assimilate(forecast, rows, checkpoint=stored / "covariance.ckpt")
    assert "network" in set(result.covariance["term"])
    np.testing.assert_allclose(result.posterior["f"][6], np.loadtxt(stored / "covariance_row.txt"), atol=2e-3)
