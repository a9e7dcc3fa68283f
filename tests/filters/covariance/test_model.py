"""The fitted covariance against dense Kalman equations that are written out here, and against known parameters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import latentda as da
from latentda.filters.covariance import model
from latentda.filters.covariance.model import (
    ELEVATION,
    ERROR_LENGTH,
    ERROR_ODDS,
    Covariance,
    ParameterPrior,
    Points,
    Rows,
    Term,
    fit_covariance,
)


def matern(first, second, length):
    ratio = cdist(first, second) / length
    return (1 + ratio) * np.exp(-ratio)


def rows_at(points, innovations, deviation):
    count = len(innovations)
    zeros, ones = np.zeros(count, int), np.ones(count)
    return Rows(points, innovations, deviation * ones, zeros, zeros, ones, ["t"])


def plain_points(positions):
    return Points(positions, {}, [np.ones((len(positions), 1))])


@pytest.mark.parametrize(("members", "correlation", "count"), [(1, None, 1000), (6, None, 120), (6, 3.0, 120)])
def test_the_mean_the_variance_and_the_residuals_are_those_of_a_dense_kalman_solve(members, correlation, count):
    rng = np.random.default_rng(members)
    size = count + 80
    places, height = rng.uniform(0, 60, (size, 2)), rng.uniform(0, 900, size)
    ensemble = (
        0.3 * (np.linalg.cholesky(matern(places, places, 9) + 1e-9 * np.eye(size)) @ rng.normal(size=(size, members))).T
    )
    ensemble -= ensemble.mean(0)
    truth = 2 + np.sin(places[:, 0] / 6) - height / 400
    coordinates = {name: ("node", values, {"units": "km"}) for name, values in zip("yx", places.T, strict=True)}
    prior = xr.Dataset({"t": (("member", "node"), ensemble), "elevation": ("node", height)}, coordinates)
    values = truth[:count] + 0.2 * rng.normal(size=count)
    table = pd.DataFrame(
        {"variable": "t", "y": places[:count, 0], "x": places[:count, 1], "value": values, "error_std": 0.2}
    )
    filter = {"name": "auto", "outlier_threshold": None}
    result = da.assimilate(
        prior, table, filter, errors={"correlation": correlation}, observed={"interpolation": "nearest"}
    )

    terms = result.covariance.set_index("term")
    lapse = height - height.mean()
    lapse /= np.sqrt(max(np.mean(lapse**2), np.mean(lapse[:count] ** 2)))
    products = {"short distance": 1, "long distance": 1, "elevation": np.outer(lapse, lapse)}
    products |= {"members": np.cov(ensemble.T)} if members > 1 else {}
    assert set(terms.index) - {"shared errors", "difference in elevation"} == set(products)
    covariance = sum(
        terms.weight[name] ** 2 * matern(places, places, terms.length[name]) * products[name] for name in products
    )
    covariance *= np.exp(-np.abs(height[:, None] - height) / terms.length["difference in elevation"])
    errors = np.eye(count)
    if correlation:
        share = terms.weight["shared errors"]
        errors = (1 - share) * errors + share * np.exp(-cdist(places[:count], places[:count]) / correlation)
    inverse = np.linalg.inv(covariance[:count, :count] + 0.04 * errors)
    gain = covariance[:, :count] @ inverse
    deviations = np.sqrt(covariance.diagonal() - np.vecdot(gain, covariance[:, :count]))

    np.testing.assert_allclose(result.posterior["t"].mean("member"), gain @ values, atol=1e-5)
    np.testing.assert_allclose(result.feedback["residual"], inverse @ values / inverse.diagonal(), atol=1e-5)
    # Far from all rows, members keep their own spread. Here every node is near some.
    np.testing.assert_allclose(result.error["t"], deviations, rtol=1e-4)


def test_the_fit_ends_where_an_optimiser_of_scipys_likelihood_does():
    rng = np.random.default_rng(0)
    places, height = rng.uniform(0, 30, (90, 2)), rng.uniform(0, 5, 90)

    def build(weight, length, reach, odds, error_length, factor):
        share = odds / (1 + odds)
        errors = (1 - share) * np.eye(90) + share * np.exp(-cdist(places, places) / error_length)
        fading = np.exp(-np.abs(height[:, None] - height) / reach)
        return weight**2 * matern(places, places, length) * fading + (0.5 * factor) ** 2 * errors

    innovations = rng.multivariate_normal(np.zeros(90), build(2, 5, 8, 1, 2, 1))
    names = "distance of t/weight", "distance of t/length", ELEVATION, ERROR_ODDS, ERROR_LENGTH, "errors of t/weight"

    def cost(logs):
        return logs @ logs / 2 - stats.multivariate_normal(cov=build(*np.exp(logs))).logpdf(innovations)

    rows = rows_at(plain_points(places)._replace(heights={ELEVATION: height}), innovations, 0.5)
    fit = fit_covariance(
        [Term("distance", "t")], rows, dict.fromkeys(names, ParameterPrior(1.0, 1.0)), {}, is_robust=False
    )
    found = np.log([fit.covariance.values[name] for name in names])
    assert cost(found) < optimize.minimize(cost, np.zeros(6)).fun + 0.2 < cost(np.zeros(6)) - 10


@pytest.mark.parametrize("seed", range(2))
def test_patches_come_close_to_the_dense_solve_and_leave_no_seam_even_in_a_wide_gap(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 60, (1600, 2))
    places = places[np.hypot(*(places - 30).T) > 12]
    covariance = Covariance([Term("distance", "t")], {"distance of t/weight": 1.0, "distance of t/length": 5.0})
    values = covariance.draw(plain_points(places), 1, seed)[:, 0] + 0.1 * rng.normal(size=len(places))
    rows = rows_at(plain_points(places), values, 0.1)
    line = plain_points(np.column_stack([np.linspace(0, 60, 1500), np.linspace(24, 36, 1500)]))
    patches = model.Patches(rows, lambda: plain_points(rng.uniform(0, 60, (700, 2))))
    assert len(patches.own) > 10
    found, residuals = patches.analyse(covariance, rows, line, values[:, None]), patches.leave_out(covariance, rows)
    monkeypatch.setattr(model, "MOST_DENSE_ROWS", 2000)
    dense = model.Patches(rows)
    exact = dense.analyse(covariance, rows, line, values[:, None])

    deviations = np.sqrt(1 - exact[:, 1])
    assert np.abs((found[:, 0] - exact[:, 0]) / deviations).max() < 0.5
    np.testing.assert_allclose(np.sqrt(1 - found[:, 1]), deviations, rtol=0.1)
    assert np.abs(np.diff(found[:, 0] - exact[:, 0])).max() < 0.5 * np.abs(np.diff(exact[:, 0])).max()
    assert np.std(residuals.values - dense.leave_out(covariance, rows).values) < 0.1 * np.std(residuals.values)


def test_random_draws_have_the_covariance():
    places = np.random.default_rng(0).uniform(0, 10, (12, 2))
    covariance = Covariance([Term("distance", "t")], {"distance of t/weight": 2.0, "distance of t/length": 2.0})
    draws = np.hstack([covariance.draw(plain_points(places), 100, seed) for seed in range(60)])
    np.testing.assert_allclose(np.cov(draws), 4 * matern(places, places, 2), atol=0.35)
