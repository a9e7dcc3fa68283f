import runpy

import numpy as np
import pytest
import torch
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import latentda as da
from latentda.models.sea_ice import slow_step
from latentda.randomness import Streams

STREAMS = Streams.grid(0)
CALM = {"cyclone_speed": 0, "wind_deviation": 0, "spin_up_days": 0}
NO_THERMODYNAMICS = {"freezing_days": None, "growth_days": None}


def uniform(size, concentration=1.0, thickness=1.0):
    fields = np.zeros((10, size, size))
    fields[0], fields[1] = concentration, thickness
    return fields


@given(st.integers(0, 99), st.integers(5, 12))
def test_volume_is_conserved_and_every_step_is_possible(seed, size):
    model, streams = da.SeaIce(size, spin_up_days=0, cohesion=1e3, **NO_THERMODYNAMICS), Streams.grid(seed)
    states = model.initial_states(2, streams)
    volume = states[..., model.state.slices["thickness"]].sum(-1)
    for t in range(12):
        states = model.advance(states, t, streams)
        xx, yy, xy = model.layout.expand(states)[0, :, 3:6].swapaxes(0, 1)
        assert (np.hypot((xx - yy) / 2, xy) + 0.7 * (xx + yy) / 2).max() <= 1e3
        assert np.array_equal(model.state.clamp(states), states)
    np.testing.assert_allclose(states[..., model.state.slices["thickness"]].sum(-1), volume, rtol=1e-12, atol=0)
    assert states[..., model.state.slices["damage"]].max() > 0.1


@pytest.mark.parametrize(("component", "modulus"), [(6, 1 / (1 - 1 / 9)), (7, 1 / (2 * (1 + 1 / 3)))])
def test_pressure_and_shear_waves_travel_at_their_speeds(component, modulus):
    """A weak pulse across a wide box, with no damage. The walls' own waves do not reach the middle row in time."""
    size, seconds = 100, 1200
    model = da.SeaIce(size, slow_step=seconds, cohesion=1e30, relaxation_time=1e30, **CALM, **NO_THERMODYNAMICS)
    fields, x = uniform(size), np.arange(size) - size / 2
    fields[component] = 1e-6 * np.exp(-((x / 5) ** 2))
    slow_step(model.physics, fields, np.zeros((2, size, size)))
    pulse = fields[component, size // 2, x > 0] ** 2
    speed = 16e3 * (pulse @ x[x > 0]) / pulse.sum() / seconds
    assert speed == pytest.approx(np.sqrt(1.49e8 * modulus / 917), rel=0.02)


def test_free_drift_has_its_closed_form():
    """Loose ice bears no stress, so u = U tanh(t / τ), where U balances the two drags."""
    model, wind = da.SeaIce(24, dt=1, slow_step=900, **CALM, **NO_THERMODYNAMICS), np.array([8.0, -6.0])
    fields = uniform(24, 0.2, 0.5)
    slow_step(model.physics, fields, wind[:, None, None] * np.ones((24, 24)))
    drift = np.sqrt(1.3 * 2e-3 / (1026 * 5.5e-3)) * wind
    time_scale = 917 * 0.5 / (0.2 * 1026 * 5.5e-3 * np.linalg.norm(drift))
    np.testing.assert_allclose(fields[6:8, 12, 12], drift * np.tanh(900 / time_scale), rtol=2e-3)


def test_the_compiled_steps_are_the_plain_equations():
    """For a few steps: fracture amplifies rounding a thousandfold in a few minutes."""
    plain = runpy.run_path(str(ROOT / "benchmarks" / "sea_ice_model.py"))["plain_fast_steps"]
    model = da.SeaIce(12, spin_up_days=1, cohesion=2e3)
    fields = model.layout.expand(model.initial_states(1, STREAMS))[0]
    physics, wind = model.physics._replace(fast_steps=5), model.cyclone(0) + fields[:, -2:]
    expected = plain(physics, fields, wind)
    slow_step(physics, fields[0], wind[0])
    np.testing.assert_allclose(fields[:, 3:6], expected[:, :3], rtol=1e-3, atol=0.1)
    np.testing.assert_allclose(fields[:, 6:8], expected[:, 3:], atol=1e-6)


def test_members_are_independent_of_each_other_and_of_the_threads():
    model = da.SeaIce(8, spin_up_days=0.2)
    states = model.initial_states(5, STREAMS)
    other = states.copy()
    other[:, 2] = np.nan
    results = []
    for threads, one in ((2, other), (1, states)):
        torch.set_num_threads(threads)
        results.append(model.run(one, 0, 4, Streams.grid(1))[:, [0, 1, 3, 4]])
    assert np.array_equal(*results)


def test_the_wind_has_its_deviation_correlation_and_cyclone():
    model = da.SeaIce(16, resolution=25, spin_up_days=0)
    wind = model.layout.expand(model.initial_states(3000, STREAMS))[0, :, 8]
    assert wind.std() == pytest.approx(3, rel=0.03)
    assert np.corrcoef(wind[:, 2, 3], wind[:, 2, 11])[0, 1] == pytest.approx(np.exp(-1), abs=0.05)
    angle = np.radians(72)  # 100 km west of the centre, the wind blows inward and to the south.
    np.testing.assert_allclose(model.cyclone(0)[:, 8, 10], [15 * np.cos(angle), -15 * np.sin(angle)])


@pytest.mark.parametrize(
    ("settings", "name"),
    [({"dt": 33}, "dt=33 is unstable"), ({"resolution": 4}, "dt=15"), ({"slow_step": 2e4}, "slow_step")],
)
def test_an_unstable_step_is_refused_by_name(settings, name):
    with pytest.raises(ValueError, match=name):
        da.SeaIce(**settings)
