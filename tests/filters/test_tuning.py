"""With no settings, an analysis chooses its half-width and its vertical taper."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_fields import dataset, fields, fixed, observe, rmse, rows_of, table, waves

import latentda as da

pytestmark = pytest.mark.filterwarnings("ignore:χ² per observation")
DEPTHS = np.array([5.0, 20, 50, 100, 300, 1000])


@pytest.mark.parametrize(("side", "length", "rows"), [(28, 1.2, 200), (64, 9, 14)], ids=["rough", "sparse"])
def test_arrays_are_analysed_locally_and_nearly_as_well_as_with_the_best_half_width(side, length, rows):
    truth, *members = waves(13, side, length, 3)
    cells, values = observe(truth, rows, 0.2)

    def error(filter):
        return rmse(da.analyse(np.array(members), values, error=0.2, operator=cells, filter=filter), truth)

    errors = [error(fixed(width * length)) for width in (0.5, 2, 4, 16)]
    assert error(None) < 1.15 * min(errors) < max(errors)


def test_errors_that_neighbours_share_do_not_shorten_the_half_width():
    truth, *members = 0.2 * waves(11, 24, 4, 0)
    values = (truth + waves(1, 24, 1.5, 1)[0]).ravel()
    _, found = da.analyse(np.array(members), values, error=1, operator=np.arange(576), statistics=True)
    assert found["half_width"] >= 4


def ocean(count, blocks, seed=0):
    """Fields (count, level, y, x) whose levels move together within each block, and not with any other block."""
    return np.stack([waves(count, 12, 1.5, 10 * seed + block) for block in blocks], 1)


def profiles(truth, levels):
    rows = [table(truth[at], *observe(truth[at], 50, 0.1, at), 0.1, depth=DEPTHS[at]) for at in levels]
    return pd.concat(rows)


def analysed(members, rows, filter=None, **keys):
    prior = dataset(members, depth=("depth", DEPTHS, {"units": "m", "positive": "down"}))
    return da.assimilate(prior, rows, filter, map=False, errors="stated", **keys).posterior["h"].values


def test_each_level_takes_only_the_rows_that_it_correlates_with():
    fields = ocean(17, [0, 0, 1, 1, 2, 2])
    truth, members = fields[0], fields[1:]
    rows = profiles(truth, [0, 2])
    tapered = analysed(members, rows, fixed(4))
    no_taper = {"name": "letkf", "localisation": {"half_width": 4, "vertical": None}}
    for levels, own in ((slice(0, 2), 0), (slice(2, 4), 2)):
        alone = analysed(members, profiles(truth, [own]), no_taper)
        np.testing.assert_allclose(tapered[:, levels], alone[:, levels], atol=1e-9)
    untapered = analysed(members, rows, no_taper)
    assert np.abs(tapered - members)[:, 4:].mean() < 0.3 * np.abs(untapered - members)[:, 4:].mean()


@pytest.mark.parametrize("filter", ["letkf", "hybrid", "enoi"])
def test_the_vertical_taper_is_the_same_however_the_ensemble_is_held(filter):
    fields = ocean(33, [0, 0, 1, 1, 2, 2])
    members = fields[1:2] if filter == "enoi" else fields[1:9]
    keys = {} if filter == "letkf" else {"anomalies": fields[9:, None]}
    rows = profiles(fields[0], [0, 2])
    whole = analysed(members, rows, filter, **keys)
    assert rmse(whole[:, :4], fields[0, :4]) < 0.7 * rmse(members[:, :4], fields[0, :4])
    for tiles in ({"size": 7}, {"above_mb": 0}):
        np.testing.assert_allclose(analysed(members, rows, filter, tiles=tiles, **keys), whole, atol=1e-5)


def said_by(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(one.message) for one in caught)


def test_a_wide_half_width_is_warned_of_and_auto_finds_a_good_one():
    prior = fields(12, 1, 0, 30)
    truth = fields(1, 1, 1, 30)
    rows = rows_of(truth, 300, 0)

    def error(half_width, **keys):
        result = da.assimilate(
            prior, rows, {"name": "letkf", "localisation": {"half_width": half_width}}, variables=["h"], **keys
        )
        return float((result.posterior["h"].mean("member") - truth["h"][0]).std())

    assert "a half-width of 2 predicts" in said_by(lambda: error(16))
    assert "worse than the forecast" in said_by(
        lambda: da.assimilate(
            prior, rows[:30].assign(error_std=0.01, variable="h"), {"name": "letkf", "localisation": {"half_width": 16}}
        )
    )
    assert not said_by(lambda: error("auto"))
    with warnings.catch_warnings(action="ignore"):
        least = min(map(error, (1, 1.4, 2, 2.8, 4, 8)))
    memory = None
    for seed in range(2, 6):
        others = rows_of(fields(1, 1, seed, 30), 300, seed)
        memory = da.assimilate(
            prior, others, {"name": "letkf", "localisation": {"half_width": "auto"}}, memory, variables=["h"]
        ).memory
    assert error("auto") < 1.15 * least
    assert error("auto", memory=replace(memory, analyses=None)) < 1.05 * least  # With no inflation, as the others.
    assert error("auto", tiles={"size": 10}) == pytest.approx(error("auto"))


def test_auto_remembers_through_an_analysis_of_too_few_rows():
    prior = fields(12, 1, 0, 30)
    rows = rows_of(fields(1, 1, 1, 30), 300, 0)
    filter = da.ETKF(localisation=da.Localisation("auto"))
    first = da.assimilate(prior, rows, filter, variables=["h"], output="out.nc", map=False)
    later = da.assimilate(prior, rows[:3], filter, "out.memory.ckpt", variables=["h"])
    assert later.statistics["half_width"] == first.statistics["half_width"] < 4


def test_a_cycled_run_names_a_better_half_width_once_and_auto_keeps_the_truth():
    twin = da.Twin(da.Lorenz96(), da.Observing(std=1, every=1), steps=120, spin_up=60, members=6, runs=2)
    results = da.run_twin(twin, da.ETKF(localisation=da.Localisation("auto"), inflation=1.06))
    assert da.summarise(results)["rmse"]["analysis"]["state"]["mean"] < 0.35
    assert 1 < results["half_width"][:, -1].min() <= results["half_width"][:, -1].max() < 12
    model = da.FunctionModel(lambda x: 0 * x, lambda rng: rng.normal(size=60), noise=1, positions=np.arange(60))
    series = [da.Observations(step, np.random.default_rng(step).normal(size=60), 0.2) for step in range(1, 11)]
    said = said_by(lambda: da.run_cycle(model, 8, series, da.ETKF(localisation=da.Localisation(16), inflation=1)))
    assert said.count("a half-width of") == said.count("worse than the forecasts") == 1
