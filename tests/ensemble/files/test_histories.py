"""Anomalies from files of past ensembles, and the check of a prior against what a network was trained on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import DEPTHS, noise, ocean

import latentda as da
from latentda.ensemble.files.histories import AnomalyFiles, TrainedFields
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import take_survey

DATES = pd.date_range("2020-01-01", periods=3)
# Three ensembles of four members, whose means differ far more than their members do.
VALUES = noise(3, 4, 2, 5) + 10 * np.arange(3)[:, None, None, None]
PAST = xr.Dataset({"h": (("time", "member", "y", "x"), VALUES)}, {"time": DATES, "y": [0.0, 1], "x": np.arange(5.0)})


def survey_of(prior, name):
    prior.to_netcdf("prior.nc")
    return take_survey(*FieldFiles.open([Path("prior.nc")], [name], Preset(), ["member"]), Preset())


def anomaly_files(*datasets):
    paths = [Path(f"past{index}.nc") for index in range(len(datasets))]
    for dataset, path in zip(datasets, paths, strict=True):
        dataset.to_netcdf(path)
    return AnomalyFiles(paths, survey_of(PAST.isel(time=0, drop=True), "h"), Preset())


def sorted_rows(values):
    rows = values.reshape(-1, 10)
    return rows[rows[:, 0].argsort()]


@pytest.mark.parametrize(
    "datasets",
    [[PAST], [PAST.transpose("member", "time", ...)], [PAST.isel(member=index) for index in range(4)]],
    ids=["time first", "member first", "a file for each member"],
)
def test_an_anomaly_is_a_member_less_the_mean_of_its_own_date(datasets):
    pool = anomaly_files(*datasets).pool(None, 100)
    means = VALUES.mean(1, keepdims=True)
    np.testing.assert_allclose(sorted_rows(pool.read()), sorted_rows(VALUES - means), atol=1e-12)
    np.testing.assert_allclose(pool.read_means(), means.reshape(3, 10)[DATES.get_indexer(pool.dates)])


def test_one_repeated_date_does_not_split_a_history_into_ensembles():
    history = PAST.isel(member=0, time=[0, 1, 2, 2, 2]).assign_coords(time=pd.date_range("2020-01-01", periods=5))
    pool = anomaly_files(history, PAST.isel(member=1, time=[0])).pool(None, 100)
    states = np.concatenate([history["h"], VALUES[:1, 1]])
    np.testing.assert_allclose(sorted_rows(pool.read()), sorted_rows(states - states.mean(0)), atol=1e-12)


def test_with_no_analyses_the_errors_are_those_of_each_ensembles_mean_and_gaps_stay_gaps():
    past = PAST.copy(deep=True)
    past["h"][1, 2, 0, 3] = np.nan
    lone = (PAST.isel(time=[0], member=0) + 7).assign_coords(time=pd.to_datetime(["2021-01-01"]))
    forecasts, errors, dates = anomaly_files(past, lone).read_errors(100, None)
    order = np.argsort(dates, kind="stable")
    forecasts, errors, dates = forecasts[order], errors[order], dates[order]
    means = np.nanmean(past["h"], 1).repeat(4, 0).reshape(12, 10)
    np.testing.assert_allclose(forecasts, means, atol=1e-5)
    np.testing.assert_allclose(errors, past["h"].values.reshape(12, 10) - means, atol=1e-5)
    np.testing.assert_array_equal(dates, DATES.repeat(4))


@pytest.mark.parametrize(("most", "chosen"), [(3, [0, 6, 11]), (6, [0, 2, 4, 7, 9, 11])])
def test_an_error_is_taken_from_the_mean_of_the_whole_ensemble_when_only_some_members_are_kept(most, chosen):
    forecasts, errors, _ = anomaly_files(*(PAST.isel(time=[time]) for time in range(3))).read_errors(most, None)
    means = VALUES.mean(1).repeat(4, 0).reshape(12, 10)
    np.testing.assert_allclose(forecasts, means[chosen], atol=1e-5)
    np.testing.assert_allclose(errors, (VALUES.reshape(12, 10) - means)[chosen], atol=1e-5)


def test_a_cell_that_a_whole_ensemble_lacks_is_a_gap_for_training_and_zero_in_a_pool():
    past = PAST.copy(deep=True)
    past["h"][1, :, 0, 3] = np.nan
    files = anomaly_files(*(past.isel(time=[time]) for time in range(3)))
    assert np.isnan(np.array(files.read_errors(100, None)[:2])[:, 4:8, 3]).all()
    pool = files.pool(None, 100)
    assert not np.array([pool.read(), pool.read_means()])[:, 4:8, 3].any()


def test_forecasts_are_not_paired_with_the_analyses_of_other_dates():
    forecasts = anomaly_files(PAST.isel(member=0))
    PAST.isel(member=1).assign_coords(time=DATES + pd.Timedelta("1D")).to_netcdf("late.nc")
    with pytest.raises(da.InputError, match="must hold the same times"):
        forecasts.read_errors(100, AnomalyFiles([Path("late.nc")], forecasts.survey, Preset()))


def test_a_network_is_refused_for_other_units_meanings_or_levels_than_it_was_trained_on():
    def survey(levels=DEPTHS, **attributes):
        prior = ocean(levels=levels)
        prior["temp"].attrs |= {"standard_name": "sea_water_temperature"} | attributes
        return survey_of(prior, "temp")

    trained = TrainedFields.from_plain(TrainedFields(survey().state, {"temp": (15.0, 22.0)}).to_plain())
    assert trained.matched(survey(units="degree_Celsius"), "prior.nc", True, {}).state.size == 5 * 6 * 6
    for other, message in (
        (survey(units="K"), "temp is in 'K', the checkpoint's in 'degC'"),
        (survey(standard_name="air_temperature"), "its standard name is air_temperature, not sea_water_temperature"),
        (survey(1.01 * DEPTHS), "temp does not match the checkpoint's: its levels differ"),
    ):
        with pytest.raises(da.InputError, match=message):
            trained.matched(other, "prior.nc", False, {})
