"""`latentda calibrate`, against the closed form of a linear Gaussian model."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import table
from helpers import COMMAND, command, refusal
from hypothesis import given, settings
from hypothesis import strategies as st

import latentda as da
from latentda.ensemble.perturbation import SmoothNoise
from latentda.models.aquifer import drawdown
from latentda.observations.readers.tables import read_named_values

MATRIX = np.array([[1.0, 1], [1, -1], [0, 2]])
VALUES = np.array([2.5, 0.3, 1.9])
PRIORS = {"a": {"mean": 1, "std": 2}, "b": {"mean": 0, "std": 0.5}}
ROWS = pd.DataFrame({"name": ["sum", "difference", "double"], "value": VALUES, "error_std": 0.3})


def assert_exact(posterior, matrix=MATRIX, values=VALUES, mean=(1, 0), std=(2, 0.5)):
    covariance = np.linalg.inv(np.diag(np.power(std, -2.0)) + matrix.T @ matrix / 0.09)
    members = posterior.to_dataarray().values
    np.testing.assert_allclose(
        members.mean(1), covariance @ (mean / np.square(std) + matrix.T @ values / 0.09), atol=1e-8
    )
    np.testing.assert_allclose(np.cov(members), covariance, atol=1e-8)


def job(*more):
    Path("parameters.yaml").write_text("a: {mean: 1, std: 2e0}\nb: {mean: 0, std: 0.5}\n")
    Path("settings.template").write_text("b = {b} {other} $(no shell)\n")
    ROWS.iloc[::-1].to_csv("obs.csv", index=False)
    words = [
        sys.executable,
        "-IS",
        str(Path(__file__).with_name("linear_command.py")),
        str(Path.cwd()),
        "{a}",
        "{output}",
    ]
    return [
        *("calibrate", f"model.command={words}", "model.templates=[settings.template]", "parameters=parameters.yaml"),
        *("observations=obs.csv", "ensemble.size=8", "iterations=3", "logger=none", "hydra.run.dir=job", *more),
    ]


def calls():
    return len(Path("calls").read_text().splitlines()) if Path("calls").exists() else 0


@settings(max_examples=8)
@given(
    count=st.integers(2, 5),
    rows=st.integers(1, 30),
    iterations=st.integers(1, 6),
    name=st.sampled_from(["etkf", "letkf"]),
)
def test_a_linear_function_gets_the_exact_posterior(count, rows, iterations, name):
    rng = np.random.default_rng([count, rows])
    matrix = rng.normal(size=(rows, count))
    values = matrix @ rng.normal(size=count) + 0.3 * rng.normal(size=rows)
    priors = {f"p{index}": {"mean": 0, "std": 1} for index in range(count)}
    observed = pd.DataFrame({"value": values, "error_std": 0.3})
    result = da.calibrate(
        lambda **p: matrix @ list(p.values()), priors, observed, name, members=12, iterations=iterations
    )
    assert_exact(result.posterior, matrix, values, np.zeros(count), np.ones(count))


@pytest.mark.slow
def test_a_command_gets_it_through_a_kill_and_reruns_only_what_is_missing():
    running = subprocess.Popen([*COMMAND, *job()], stdout=subprocess.DEVNULL)
    while calls() < 12:
        assert running.poll() is None
        time.sleep(0.005)
    running.send_signal(signal.SIGKILL)
    running.wait()
    command(*job())
    assert_exact(xr.load_dataset("job/posterior.nc"))
    assert calls() <= 4 * 8 + 2
    assert Path("job/iterations/03/members/000/settings").read_text().endswith(" {other} $(no shell)\n")
    assert Path("job/iterations/00/members/000/output").is_file()
    command("report", "runs=job", "logger=none")
    assert "The members fit the observations" in Path("job/report.html").read_text()
    arguments = job()
    Path("parameters.yaml").write_text("a: {mean: 2, std: 2}\nb: {mean: 0, std: 0.5}\n")
    assert "inputs.parameters" in refusal(*arguments)


def test_failed_members_are_drawn_anew_and_counted(capsys):
    Path("limit").write_text("-9")
    with pytest.raises(SystemExit, match=r"(?s)8 of 8 members failed in iteration 0.*too large"):
        command(*job())
    Path("limit").write_text("2.5")
    command(*job())
    failed = da.load_results("job/results.nc")["failed_members"].values
    assert failed[0] > 0 and xr.load_dataset("job/posterior.nc").sizes["member"] == 8 - failed[-1]
    assert f"{failed.sum():.0f} runs of the model failed" in capsys.readouterr().out


def test_parameters_that_do_not_matter_keep_their_spread():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 20))
    truth = rng.normal(size=20)
    rows = pd.DataFrame({"value": matrix @ truth + 0.3 * rng.normal(size=40), "error_std": 0.3})
    priors = {f"p{index}": {"mean": 0, "std": 1} for index in range(1000)}
    members = da.calibrate(lambda **p: matrix @ list(p.values())[:20], priors, rows).posterior.to_dataarray().values
    assert members[20:].std(1, ddof=1).mean() > 0.97
    assert np.abs(members[:20].mean(1) - truth).max() < 0.25


def test_log_normal_and_bounded_priors_keep_their_range():
    priors = {"k": {"median": 1e-3, "factor": 3}, "share": {"low": 0, "high": 1}}
    rows = pd.DataFrame({"name": ["log", "share"], "value": [np.log(5e-3), 1.05], "error_std": 0.05})
    result = da.calibrate(lambda k, share: {"log": np.log(k), "share": share}, priors, rows, members=40)
    assert np.log(result.prior["k"]).std(ddof=1) == pytest.approx(np.log(3))
    assert result.posterior["k"].median() == pytest.approx(5e-3, rel=0.02)
    assert result.posterior["share"].min() > 0.9 and result.posterior["share"].max() < 1


def test_fields_are_observed_by_place_whatever_their_order():
    lines = {"y": ("y", 10.0 * np.arange(8)[::-1], {"units": "km"}), "x": ("x", 10.0 * np.arange(9), {"units": "km"})}
    xr.Dataset({"k": (("y", "x"), np.zeros((8, 9)))}, lines).to_netcdf("grid.nc")
    rows = pd.DataFrame({"variable": ["head"], "y": 70.0, "x": 0.0, "value": 4.0, "error_std": 0.1})
    for cells, half_width in (({"grid": "grid.nc", "length": 15}, 15), ({"shape": [8, 9], "length": 1.5}, 1.5)):
        result = da.calibrate(
            lambda k: xr.Dataset({"head": (("y", "x"), 2 * k)}, lines),
            {"k": {"mean": 0, "std": 1} | cells},
            rows,
            {"name": "letkf", "localisation": {"half_width": half_width}},
            members=20,
            iterations=1,
        )
        assert result.posterior["k"][:, 0, 0].mean() == pytest.approx(2, abs=0.02)
        xr.testing.assert_equal(result.posterior["k"][:, 4:], result.prior["k"][:, 4:])


@pytest.mark.parametrize(
    ("model", "words"),
    [(lambda a, b: [1.0, 2, 3], "same output"), (lambda a, b: np.tanh([a, a, b]) / 9 - [0, 9, 0], "stalled")],
)
def test_it_stops_and_says_why(model, words):
    with pytest.warns(RuntimeWarning) as caught:
        result = da.calibrate(model, PRIORS, ROWS, members=10, quality={"gross": False})
    assert words in result.ending and result.ending in str(caught[0].message)
    assert len(result.iterations) < 9


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a: {mean: 1}", "parameters.a: give {mean, std}"),
        ("a: {mean: 1, sd: 1}", "unknown key parameters.a.sd"),
        ("a: {low: 2, high: 1}", "low must be below high"),
        ("a: {low: 0, high: 1}\na: {low: 0, high: 2}", "twice"),
        ("output: {low: 0, high: 1}", "cannot be named"),
        ("c: {low: 0, high: 1}", "c never reaches the model"),
        ("a: {low: 0, high: 1, length: 2}", "give its shape"),
        ("a: {examples: none.nc}", "no such file"),
        ("a: !!python/object/apply:os.getcwd []", "constructor"),
    ],
)
def test_bad_parameters_are_refused_before_the_model_runs(text, words):
    arguments = job()
    Path("parameters.yaml").write_text(text)
    assert words in refusal(*arguments)
    assert not calls()


def test_a_table_of_output_may_be_spelt_as_programs_do():
    table("# made by a model", "a 1.5D-3", '"b, c";2', "d e ,  -1", name="out")
    assert read_named_values(Path("out"), {"a", "b, c", "d e"}).to_dict() == {"a": 1.5e-3, "b, c": 2, "d e": -1}
    table("Value;Name;Remarks;", "1.5;a;sound;", ";;;", "-2;b;;", name="out")
    assert read_named_values(Path("out"), {"a", "b"}).to_dict() == {"a": 1.5, "b": -2}
    table("a,1", "a,2", name="out")
    with pytest.raises(da.InputError, match="two values"):
        da.calibrate(lambda a, b: Path("out"), PRIORS, pd.DataFrame(ROWS)[:1].assign(name="a"), members=4)


def test_names_that_look_like_numbers_stay_apart():
    table("name,value,error_std", "1.1,2.5,0.3", "1.10,0.3,0.3", "007,1.9,0.3", name="wells.csv")
    result = da.calibrate(lambda a, b: {"007": 2 * b, "1.10": a - b, "1.1": a + b}, PRIORS, "wells.csv", members=8)
    assert_exact(result.posterior)


def test_a_weight_of_pest_is_one_over_the_error_and_zero_leaves_a_row_out():
    weight = 1 / 0.3
    rows = [f"{name},{value},{weight},head" for name, value in zip(ROWS["name"], VALUES, strict=True)]
    table("obsnme,obsval,weight,obgnme", *rows, "later,99,0,flow", name="pest.csv")
    result = da.calibrate(
        lambda a, b: {"sum": a + b, "difference": a - b, "double": 2 * b, "later": a}, PRIORS, "pest.csv", members=8
    )
    assert_exact(result.posterior)


def test_a_name_that_the_model_lacks_is_shown_beside_those_it_gave():
    with pytest.raises(da.InputError, match=r"no value for 'difference'.*'SUM'"):
        da.calibrate(lambda a, b: {"SUM": a + b}, PRIORS, ROWS, members=4)


def test_smooth_noise_has_its_correlation_in_space_and_time():
    positions = np.array([[0.0, 0], [3, 0], [0, 6]])
    noise = SmoothNoise(np.random.default_rng(0), 4000, positions, length=3.0, duration=2.0)
    values = noise.at(times=np.array([0.0, 2])).reshape(4000, -1)
    np.testing.assert_allclose(values.mean(0), 0, atol=1e-6)
    np.testing.assert_allclose(np.cov(values.T)[0], np.exp(-np.array([0, 1, 4, 1, 2, 5]) / 2), atol=0.07)


def test_the_flow_through_layers_in_series_is_the_closed_form():
    conductivity = np.array([1.0, 50, 4, 4, 0.5, 9])
    pumping = np.zeros((1, 5, 6))
    pumping[..., 2] = 1
    between = (1 / conductivity[1:] + 1 / conductivity[:-1]) / 2
    resistance = np.cumsum(np.r_[1 / conductivity[0], between, 1 / conductivity[-1]])
    left = np.minimum(resistance[:-1], resistance[2])
    right = resistance[-1] - np.maximum(resistance[:-1], resistance[2])
    np.testing.assert_allclose(drawdown(np.tile(conductivity, (5, 1)), pumping)[0], [left * right / resistance[-1]] * 5)


def test_a_level_set_moves_an_edge_and_loses_nothing():
    edges = np.linspace(3.2, 12.7, 12)
    members = (edges[:, None, None] - np.arange(16) + np.zeros((4, 1))).clip(0, 1)
    filter = da.ETKF(da.LevelSetMap())
    same = da.analyse(members, [0.5], error=1e9, operator=[5], filter=filter, bounds=(0, 1))
    np.testing.assert_allclose(same, members, atol=1e-9)
    moved = da.analyse(members, [6.0], error=0.1, operator=lambda x: x[0].sum(), filter=filter, bounds=(0, 1))
    assert (moved[..., :5] == 1).all() and (moved[..., 7:] == 0).all()


@pytest.mark.parametrize("name", ["level_set_letkf", "latent_letkf"])
@pytest.mark.slow
def test_the_aquifer_job_beats_its_prior(name):
    fit = "vae.fit={_target_:latentda.Schedule,epochs:1,batch_size:16,rate:3e-3,gamma_decay:0}"
    small = "ensemble.size=60", "iterations=4"
    command("calibrate", "experiment=aquifer", f"filter={name}", *small, fit, "logger=none", "hydra.run.dir=job")
    before, after = map(float, json.loads(Path("job/metrics.json").read_text())["tables"]["Against the truth"]["crps"])
    assert after < 0.7 * before
    assert xr.load_dataset("job/posterior.nc")["channel"].dims == ("member", "y", "x")
