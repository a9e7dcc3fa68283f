"""Each member's output is held against the rows: its names, its times and its missing values."""

import errno
import fcntl
import tracemalloc
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import latentda as da
from latentda.ensemble.parameters import read_priors
from latentda.filters.solvers import local
from latentda.observations.readers.tables import read_named_values

PRIOR = {"a": {"mean": 0, "std": 1}}
DAYS = pd.date_range("2020-01-01", periods=11)


def calibrate(model, rows, priors=PRIOR, **keys):
    return da.calibrate(model, priors, rows, **{"filter": da.ETKF(), "members": 6, "iterations": 1} | keys)


def exact_mean(gains, values, error=0.5):
    """Return the posterior mean of a ~ N(0, 1), given values of gain · a."""
    return np.dot(gains, values) / (np.dot(gains, gains) + error**2)


def mean_of(result):
    return float(result.posterior["a"].mean())


def heads(a, days=range(11)):
    """Return a field that is a · day everywhere."""
    days = np.array(days)
    level = a * days[:, None, None] * np.ones((2, 3))
    return xr.Dataset({"head": (("time", "y", "x"), level)}, {"time": DAYS[days], "y": [0.0, 1], "x": [0.0, 1, 2]})


def wells(*days):
    return pd.DataFrame({"variable": "head", "y": 0.0, "x": 0.0, "time": DAYS[list(days)], "value": days}).assign(
        error_std=0.5
    )


@pytest.mark.parametrize(
    ("written", "seen"), [(range(6), [2, 5]), (range(4, 11), [5, 8, 10]), ([0, 1, 2, 9, 10], [2, 10]), ([10], [10])]
)
def test_rows_at_times_that_the_model_does_not_write_are_left_out_also_on_resuming(written, seen):
    rows = wells(2, 5, 8, 10).drop(2 if len(written) == 5 else [])
    for _ in range(2 if len(written) == 6 else 1):
        with pytest.warns(RuntimeWarning, match="rows are left out, such as 'head' at 2020-01.*holds head .*2020-01"):
            result = calibrate(lambda a: heads(a, written), rows, members=3, folder="job")
        assert result.feedback["value"][result.feedback["status"] == "used"].tolist() == seen
        assert mean_of(result) == pytest.approx(exact_mean(seen, seen))


def test_with_no_row_in_its_time_the_refusal_says_what_the_model_wrote():
    with pytest.warns(RuntimeWarning), pytest.raises(da.InputError, match="2020-01-01T00:00:00 to 2020-01-03"):
        calibrate(lambda a: heads(a, range(3)), wells(8), members=3)


@pytest.mark.parametrize(
    ("spoil", "is_dated"),
    [
        (lambda output: output.isel(time=slice(5)), True),
        (lambda output: output.isel(time=slice(5)), False),
        (lambda output: output.where(output.time < DAYS[5]), True),
        (lambda output: output.where(output.x > 0), True),
        (lambda output: output.rename(head="other"), True),
        (lambda output: {}, True),
    ],
    ids=["short", "short for rows with no time", "NaN later", "NaN at the well", "another variable", "nothing"],
)
def test_a_first_member_with_a_faulty_output_is_the_one_that_fails(spoil, is_dated):
    calls = count()
    rows = wells(10) if is_dated else wells(10).drop(columns="time")
    with pytest.warns(RuntimeWarning, match="1 runs of the model failed"):
        result = calibrate(lambda a: heads(a) if next(calls) else spoil(heads(a)), rows, members=4)
    assert result.prior["member"].values.tolist() == [1, 2, 3]
    assert mean_of(result) == pytest.approx(1, abs=0.15)


def test_members_may_differ_in_their_times_and_in_cells_that_no_row_observes():
    def model(a):
        return heads(a) if a > 0 else heads(a, range(0, 11, 2)).where(lambda one: one.x < 2)

    assert mean_of(calibrate(model, wells(2, 8), members=4)) == pytest.approx(exact_mean([2, 8], [2, 8]))


def test_a_mean_over_a_period_takes_the_records_within_it():
    product = xr.Dataset(
        {
            "head": (("time", "y", "x"), np.full((1, 1, 1), 3.0), {"cell_methods": "time: mean"}),
            "bounds": (("time", "side"), [DAYS[[2, 6]]]),
        },
        {"time": ("time", DAYS[[4]], {"bounds": "bounds"}), "y": [0.0], "x": [0.0]},
    )
    result = calibrate(heads, product, members=3, observed={"error_std": 0.5})
    assert mean_of(result) == pytest.approx(exact_mean([np.mean([3, 4, 5, 6])], [3]))


ROWS = pd.DataFrame({"name": ["Nan", "été"], "gain": [1.0, 3], "value": [1.0, 2], "error_std": 0.5}, [4, 9])


@pytest.mark.parametrize(
    "model",
    [
        lambda a: a * ROWS["gain"],
        lambda a: a * ROWS.set_index("name")["gain"][::-1],
        lambda a: {"E\u0301TE\u0301 ": 3 * a, "Nan": a, "NAN": 0, "status": "converged"},
    ],
    ids=["the rows' index", "names for an index", "other case and accents"],
)
def test_values_find_their_rows(model):
    assert mean_of(calibrate(model, ROWS)) == pytest.approx(exact_mean([1, 3], [1, 2]))


def test_names_that_differ_only_in_case_or_in_a_late_digit_stay_apart():
    with pytest.raises(da.InputError, match=r"no value for 'W'; it wrote 1 values by name: 'w'"):
        calibrate(lambda a: {"w": a}, ROWS.assign(name=["w", "W"]))
    result = calibrate(lambda a: {2**60 + 1: 3 * a, 2**60: a}, ROWS.assign(name=[2**60, 2**60 + 1]))
    assert mean_of(result) == pytest.approx(exact_mean([1, 3], [1, 2]))


def test_a_line_that_no_row_observes_may_hold_anything():
    Path("output").write_text("near 0.5-120\nfar ********\nfar 1\nNormal termination\nEND\n")
    assert read_named_values(Path("output"), {"near"})["near"] == 0.5e-120
    Path("output").write_text("near 1\nfar 2\nfar 1\n")
    with pytest.raises(da.InputError, match="two values for 'far'"):
        calibrate(lambda a: Path("output"), ROWS.assign(name=["near", "far"]))


def test_the_message_names_the_members_that_blew_up_beside_those_that_failed():
    outputs = iter([[np.nan] * 2] * 3 + [[1e30] * 2] + [[-1.0 - k / 10, -2.0] for k in range(4)])
    with pytest.raises(da.InputError, match=r"3 of 8 members failed.*\nMember 3 has blown up: its output reaches 1e"):
        da.calibrate(lambda a: next(outputs), {"a": {"mean": 0, "std": 1}}, ROWS, members=8)


def test_named_rows_obey_their_window_and_refuse_keys_that_need_fields():
    rows = ROWS.assign(time=DAYS[[0, 5]])
    result = calibrate(lambda a: {"été": 3 * a}, rows, observed={"window": ["2020-01-03", "2020-02-01"]})
    assert mean_of(result) == pytest.approx(exact_mean([3], [2]))
    with pytest.raises(da.InputError, match=r"observed\.thin"):
        calibrate(lambda a: [a, a], rows, observed={"thin": 2})


def test_memory_grows_with_the_members_and_not_with_their_square():
    calibrate(lambda a: [a, a], ROWS)
    tracemalloc.start()
    try:
        with pytest.warns(RuntimeWarning, match="runs of the model failed"):
            result = calibrate(lambda a: [a, np.nan if a < -0.5 else 3 * a], ROWS, members=2000)
        assert tracemalloc.get_traced_memory()[1] < 8 * 2000**2 / 4
    finally:
        tracemalloc.stop()
    assert mean_of(result) == pytest.approx(0.7, abs=0.05)


def test_an_update_solves_for_the_parameters_and_not_for_each_row(monkeypatch):
    sizes = []
    solve = local.by_correlation
    monkeypatch.setattr(local, "by_correlation", lambda own, *more: sizes.append(own.shape[1]) or solve(own, *more))
    rows = pd.DataFrame({"value": np.ones(50), "error_std": 0.5})
    result = calibrate(lambda a: np.full(50, a), rows, filter="letkf")
    assert sizes == [1] and mean_of(result) == pytest.approx(exact_mean(np.ones(50), np.ones(50)))


def test_the_tables_make_no_data_array_for_each_scalar(monkeypatch):
    result = calibrate(lambda a: [a, 3 * a], ROWS)
    monkeypatch.delattr(xr.Dataset, "_construct_dataarray")  # It looks at every variable.
    assert result.tables()["Scalars"]["parameter"].tolist() == ["a"]


def test_limits_are_refused_before_the_model_runs():
    field = {"a": {"mean": 0, "std": 1, "length": 5, "shape": [10**6, 10**6]}}
    with pytest.raises(da.InputError, match="values of parameters, and the limit is 268,435,456"):
        calibrate(pytest.fail, ROWS, field)
    with pytest.raises(da.InputError, match="for 3,000 rows, and the limit is 268,435,456"):
        calibrate(pytest.fail, pd.DataFrame({"value": np.ones(3000), "error_std": 1.0}), members=10**5)


def test_a_lock_that_may_be_stale_is_named(monkeypatch):
    def held(*_):
        raise OSError(errno.EWOULDBLOCK, "held")

    monkeypatch.setattr(fcntl, "flock", held)
    with pytest.raises(da.InputError, match=r"another job is running.*delete job/\.lock"):
        calibrate(pytest.fail, ROWS, folder="job")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_parameters_file_is_read_as_it_was_typed(encoding):
    lines = [
        "NO: &g {mean: -.5, std: 1D-3}  # °C",
        "on:\t{<<: *g, mean: 010}",
        "null:",
        "  low: 1e3",
        "  high: 2e3",
    ]
    Path("priors.yaml").write_text("\r\n".join([*lines, "  length: 2", "  shape: [08, 010]", "  mirror: no"]), encoding)
    assert {name: prior.plain() for name, prior in read_priors("priors.yaml").items()} == {
        "NO": {"mean": -0.5, "std": 0.001, "mirror": True},
        "on": {"mean": 10, "std": 0.001, "mirror": True},
        "null": {"low": 1000, "high": 2000, "length": 2, "shape": [8, 10], "mirror": False},
    }


@pytest.mark.parametrize(
    ("text", "words"), [("a: {mean: 1, std: 1, mean: 5}", "'mean' is given twice"), ("a: {mean: 1:30, std: 1}", "1:30")]
)
def test_what_a_parameters_file_leaves_in_doubt_is_refused(text, words):
    Path("priors.yaml").write_text(text)
    with pytest.raises(da.InputError, match=words):
        read_priors("priors.yaml")


def test_rows_whose_dates_cannot_be_read_are_refused_and_not_compared_with_the_newest_record():
    rows = wells(1, 9).assign(time=["02/01/2020", "10/01/2020"])
    with pytest.warns(RuntimeWarning), pytest.raises(da.InputError, match="which of the model's times"):
        calibrate(heads, rows, members=3)
