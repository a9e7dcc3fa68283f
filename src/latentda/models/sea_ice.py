"""This test model is brittle sea ice in a closed box, under a travelling cyclone and a random wind.

`SeaIce` holds the settings, the state and the wind. `slow_step` and the functions that it calls are compiled by numba,
and advance one member.

One slow step takes many fast steps of stress and momentum, and then advects, freezes and heals the ice. The rheology is
that of Ólason et al. (2022), and `docs/sea-ice.md` has the equations.

In the fast steps, centres and corners are both stored as flat arrays with rows of `row` = n + 1 entries, so that each
loop is one long run. For the centre at index k, the corners are k (south-west), k + 1, k + row and k + row + 1. For the
corner at k, the centres are k (north-east), k − 1, k − row and k − row − 1. The last column of centres is padding.

The fast steps work in float32, which doubles their speed; fracture soon amplifies any rounding anyway. Their constants
are float32 too, as one float64 would widen a whole loop. The state, the envelope and the slow step are float64.
Rows of arrays are taken by index, since unpacking them as a tuple makes the compiled loops five times slower.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from latentda.models.base import Model
from latentda.models.envelope import JUST_INSIDE, STRESSES, Envelope
from latentda.processors import thread_count
from latentda.randomness import Streams
from latentda.settings import InputError, number, settings, whole
from latentda.state.description import State, Variable
from latentda.state.layout import StateLayout

__all__ = ["MOST_DAMAGE", "Physics", "SeaIce", "slow_step"]

# The damage is capped below 1, at which the relaxation time would vanish.
MOST_DAMAGE = 0.9999
_COMPACTION = 20.0
_LEAST_CORNER_THICKNESS = 0.05
_CHECKERBOARD_DAMPING = np.float32(0.15 / 4**2)
_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_ONE = np.float32(1)
_LEAST_INTACT = np.float32(1 - MOST_DAMAGE)
# The shortest relaxation time, in seconds. Shorter ones change the stress by less than a millipascal, and would make
# denormal numbers.
_LEAST_RELAXATION = np.float32(1e-3)
_LEAST_SQUARE = np.float32(1e-18)

_DAY = 86400.0
_DENSITY = 917.0
# Each drag is the fluid's density times its drag coefficient.
_AIR_DRAG = 1.3 * 2e-3
_WATER_DRAG = 1026 * 5.5e-3
_NEW_THICKNESS = 0.3
_THICKNESS_DEVIATION = 0.15
_ORBIT = 150e3
_ORBIT_DAYS = 8.0
_CYCLONE_RADIUS = 100e3
_INFLOW_ANGLE = math.radians(72)
_WIND_LENGTH = 200e3
_WIND_DAYS = 2.0
_OPEN_WATER = 0.8
_FREE = (-np.inf, np.inf)
_AT_CENTRES: dict[str, tuple[str, tuple[float, float]]] = {
    "concentration": ("1", (0, 1)),
    "thickness": ("m", (0, np.inf)),
    "damage": ("1", (0, MOST_DAMAGE)),
}
_AT_CENTRES |= dict.fromkeys(STRESSES, ("Pa", _FREE))
_AT_CORNERS = dict.fromkeys(("u", "v", "wind_u", "wind_v"), ("m s-1", _FREE))

Positive = Annotated[float, number(1e-6, 1e30)]
Size = Annotated[float, number(0, 1e30)]


class Physics(NamedTuple):
    """The constants of the sea-ice model, in SI units.

    Attributes:
        dx, dt, fast_steps: The width of a cell, the length of a fast step, and their number in one slow step.
        elasticity, poisson, relaxation_time: The elastic modulus E₀, Poisson's ratio ν and the relaxation time λ₀.
        friction, cohesion, strength: The envelope's μ and c, and the compressive strength P.
        new_thickness, usual_thickness: The thickness of newly frozen ice, and that towards which all ice relaxes.
        freezing, growth, healing: The rates per second at which open water freezes, thickness relaxes and damage heals.
    """

    dx: float
    dt: float
    fast_steps: int
    elasticity: float
    poisson: float
    relaxation_time: float
    friction: float
    cohesion: float
    strength: float
    new_thickness: float
    usual_thickness: float
    freezing: float
    growth: float
    healing: float


@settings
class SeaIce(Model):
    """The brittle Bingham-Maxwell rheology of Ólason et al. (2022), as a test bed. One model step is one slow step.

    The state is ten fields (y, x): `concentration`, `thickness` (volume per area), `damage` and `stress_xx`, `_yy`
    and `_xy` at the cells' centres; `u`, `v` and the random part of the wind, `wind_u` and `wind_v`, at the lower left
    corners. Positions are in km. `docs/sea-ice.md` has the equations.

    Attributes:
        size, resolution: Cells along a side, and their width in km.
        dt, slow_step: The longest step of stress and momentum, and the step of all else, in seconds.
        elasticity, poisson, relaxation_time: The elastic modulus E₀ in Pa, Poisson's ratio ν, and the viscous
            relaxation time λ₀ in seconds.
        friction, cohesion, strength: The internal friction μ, the cohesion c in Pa, and the compressive strength P
            in Pa.
        thickness: The ice's thickness at the start, towards which it also relaxes, in m.
        freezing_days, growth_days, healing_days: The time scales on which open water freezes, the thickness relaxes
            and damage heals, in days. None turns each off.
        cyclone_speed, wind_deviation: The cyclone's top wind speed, and the standard deviation of the random wind,
            in m/s.
        spin_up_days: How many days the model runs to make the initial states.
        thinning, weakening: Factors on the thickness, and on c and P. The climatology is made without them.
    """

    size: Annotated[int, whole(4, 1024)] = 32
    resolution: Positive = 16.0
    dt: Positive = 15.0
    slow_step: Positive = 1800.0
    elasticity: Positive = 1.49e8
    poisson: Annotated[float, number(0, 0.49)] = 1 / 3
    relaxation_time: Positive = 1e7
    friction: Annotated[float, number(0, 10)] = 0.7
    cohesion: Positive = 5e3
    strength: Size = 1e4
    thickness: Positive = 1.0
    freezing_days: Positive | None = 5.0
    growth_days: Positive | None = 30.0
    healing_days: Positive | None = 10.0
    cyclone_speed: Annotated[float, number(0, 100)] = 15.0
    wind_deviation: Annotated[float, number(0, 100)] = 3.0
    spin_up_days: Annotated[float, number(0, 1000)] = 8.0
    thinning: Annotated[float, number(0.01, 100)] = 1.0
    weakening: Annotated[float, number(0.01, 100)] = 1.0

    def __post_init__(self) -> None:
        dx = 1e3 * self.resolution
        shear_speed = math.sqrt(self.elasticity / (2 * (1 + self.poisson) * _DENSITY))
        pressure_speed = math.sqrt(self.elasticity / ((1 - self.poisson**2) * _DENSITY))
        # Too long a step would not crash, since damage absorbs the instability.
        if self.dt > (limit := dx * min(0.5 / shear_speed, 0.9 / pressure_speed)):
            raise InputError(
                f"dt={self.dt:g} is unstable: at resolution={self.resolution:g} it must be at most {limit:.3g} s"
            )
        drift = math.sqrt(_AIR_DRAG / _WATER_DRAG) * (self.cyclone_speed + 4 * self.wind_deviation)
        if 2 * drift * self.slow_step > dx:
            raise InputError(
                f"slow_step={self.slow_step:g} is unstable: ice may cross a cell, "
                f"so keep it under {dx / (2 * drift):.3g} s"
            )
        for name in ("freezing_days", "growth_days"):
            if (getattr(self, name) or math.inf) * _DAY < self.slow_step:
                raise InputError(f"{name} is unstable: it must be at least one slow_step")

    @cached_property
    def envelope(self) -> Envelope:
        """The Mohr-Coulomb envelope of this ice, which is also the state's constraint."""
        return Envelope(self.friction, self.weakening * self.cohesion)

    @cached_property
    def physics(self) -> Physics:
        """The constants of the compiled steps, in SI units and with `thinning` and `weakening` applied."""
        fast_steps = math.ceil(self.slow_step / self.dt)
        rates = (
            1 / (days * _DAY) if days else 0.0 for days in (self.freezing_days, self.growth_days, self.healing_days)
        )
        return Physics(
            1e3 * self.resolution,
            self.slow_step / fast_steps,
            fast_steps,
            *(self.elasticity, self.poisson, self.relaxation_time),
            *(self.friction, self.envelope.cohesion, self.weakening * self.strength),
            *(self.thinning * _NEW_THICKNESS, self.thinning * self.thickness),
            *rates,
        )

    @cached_property
    def state(self) -> State:
        corners = self.resolution * np.moveaxis(np.indices((self.size, self.size), np.float64), 0, -1)
        everywhere = np.ones((self.size, self.size), bool)
        variables = [
            Variable(name, ("y", "x"), everywhere, positions, bounds, units)
            for table, positions in ((_AT_CENTRES, corners + self.resolution / 2), (_AT_CORNERS, corners))
            for name, (units, bounds) in table.items()
        ]
        return State(tuple(variables), constraints=(self.envelope,), metres=1000.0)

    @cached_property
    def layout(self) -> StateLayout:
        return StateLayout(np.ones((len(self.state.variables), self.size, self.size), bool))

    @property
    def compared(self) -> list[str]:
        return [name for name in self.state.names if not name.startswith("wind")]

    @property
    def ice(self) -> tuple[str, str]:
        return "concentration", "thickness"

    @cached_property
    def _correlation_root(self) -> NDArray:
        """A matrix B (n, rank) for which B Bᵀ is the random wind's correlation exp(−s² / L²) along one axis.

        The correlation in the plane is the product of those along the two axes.
        """
        line = 1e3 * self.resolution * np.arange(self.size)
        variances, modes = np.linalg.eigh(np.exp(-(((line[:, None] - line) / _WIND_LENGTH) ** 2)))
        kept = variances > 1e-8 * variances[-1]
        return modes[:, kept] * np.sign(modes[0, kept]) * np.sqrt(variances[kept])

    def _smooth_noise(self, streams: Streams, *shape: int) -> NDArray:
        """Draw fields (replicate, *shape, n, n) of unit variance that have the random wind's correlation."""
        root = self._correlation_root
        return root @ streams.normal(*shape, root.shape[1], root.shape[1]) @ root.T

    def cyclone(self, t: int) -> NDArray:
        """Return the cyclone's wind (u, v) in m/s at the cells' corners at step t, with shape (2, n, n)."""
        phase = math.tau * t * self.slow_step / (_ORBIT_DAYS * _DAY)
        y, x = 1e3 * self.resolution * (np.indices((self.size, self.size)) - self.size / 2)
        outward = (x + 1j * y - _ORBIT * np.exp(1j * phase)) / _CYCLONE_RADIUS
        wind = -self.cyclone_speed * outward * np.exp(1 - np.abs(outward) - 1j * _INFLOW_ANGLE)
        return np.stack([wind.real, wind.imag])

    def initial_states(self, members: int, streams: Streams) -> NDArray:
        """Draw states by running undamaged ice of full cover and random thickness for `spin_up_days`."""
        fields = np.zeros((len(streams), members, *self.layout.mask.shape))
        roughness = 1 + _THICKNESS_DEVIATION * self._smooth_noise(streams, members)
        fields[:, :, 0] = 1
        fields[:, :, 1] = (self.physics.usual_thickness * roughness).clip(min=0)
        fields[:, :, -2:] = self.wind_deviation * self._smooth_noise(streams, members, 2)
        steps = round(self.spin_up_days * _DAY / self.slow_step)
        return self.run(self.layout.flatten(fields), -steps, 0, streams)

    def advance(self, states: NDArray, t: int, streams: Streams) -> NDArray:
        return self.run(states, t, t + 1, streams)

    def run(self, states: NDArray, start: int, stop: int, streams: Streams) -> NDArray:
        fields = self.layout.expand(states).copy()
        members = fields.reshape(-1, *fields.shape[2:])
        memory = math.exp(-self.slow_step / (_WIND_DAYS * _DAY))
        groups = np.array_split(members, min(len(members), thread_count()))

        def step(group: NDArray, cyclone: NDArray) -> None:
            for member in group:
                slow_step(self.physics, member, cyclone + member[-2:])

        with ThreadPoolExecutor(len(groups)) as pool:
            for t in range(start, stop):
                list(pool.map(step, groups, [self.cyclone(t)] * len(groups)))
                fields[:, :, -2:] *= memory
                fields[:, :, -2:] += (
                    self.wind_deviation * math.sqrt(1 - memory**2) * self._smooth_noise(streams, fields.shape[1], 2)
                )
        return self.layout.flatten(fields)

    def climate(self) -> "SeaIce":
        return replace(self, thinning=1.0, weakening=1.0)

    def physical_scores(self, forecast: NDArray, analysis: NDArray, t: int, streams: Streams) -> dict[str, NDArray]:
        """Return three scores of how unphysical an analysis is, each as a numerator and a denominator (replicate, 2).

        `excess` is the mean stress beyond the envelope. `open_water_stress` is the mean of the largest stress component
        where the concentration is below 0.8. `shock` is the damage that the analysis gains in the next step, over that
        which the forecast would gain.
        """
        fields = self.state.split(analysis)
        cells = (1, 2, 3)
        open_water = fields["concentration"] < _OPEN_WATER
        largest = np.abs([fields[name] for name in STRESSES]).max(0)
        damage = self.state.slices["damage"]
        stages = [analysis] if np.array_equal(analysis, forecast) else [analysis, forecast]
        gains = [
            (self.advance(states, t, streams.child("shock")) - states)[..., damage].clip(min=0).sum((1, 2))
            for states in stages
        ]
        return {
            "excess": np.stack([self.envelope.excess(fields).mean(cells), np.ones(len(analysis))], 1),
            "open_water_stress": np.stack([(largest * open_water).sum(cells), open_water.sum(cells)], 1),
            "shock": np.stack([gains[0], gains[-1]], 1),
        }


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have numba compile a function at its first call. It frees the GIL, divides as NumPy does, and may be cached."""
    compile = partial(numba.njit, function, nogil=True, error_model="numpy", fastmath={"contract"})
    try:
        return compile(cache=True)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return compile()


@_compiled
def _stress_step(
    physics: Physics, row: int, velocity: NDArray, stress: NDArray, intact: NDArray, compactness: NDArray, most: NDArray
) -> None:
    """Update the stress and the damage in place, over one fast step.

    The stress grows elastically, and relaxes viscously unless it is a pressure within the plastic limit. Where it then
    lies beyond the envelope, it is scaled back, and the intact share of the ice falls by the same factor.

    Args:
        physics: The model's constants.
        row: The length n + 1 of one row of the flat arrays.
        velocity: u and v at the corners, of shape (2, row²).
        stress: σxx, σyy and σxy at the centres, of shape (3, row²).
        intact: 1 − d, where d is the damage.
        compactness: exp(−20 (1 − A)), where A is the concentration.
        most: The plastic limit P_max on the pressure.
    """
    dt = np.float32(physics.dt)
    nu = np.float32(physics.poisson)
    per_length = np.float32(0.5 / physics.dx)
    friction = np.float32(physics.friction)
    cohesion = np.float32(physics.cohesion)
    relaxation_time = np.float32(physics.relaxation_time)
    stiffness = np.float32(physics.dt * physics.elasticity)
    normal_stiffness = stiffness / (_ONE - nu * nu)
    shear_stiffness = stiffness / (_ONE + nu)
    u_south = velocity[0]
    v_south = velocity[1]
    u_north = velocity[0, row:]
    v_north = velocity[1, row:]
    stress_xx = stress[0]
    stress_yy = stress[1]
    stress_xy = stress[2]
    for k in range(len(u_north) - 1):
        u_rising = u_north[k + 1] - u_south[k]
        u_falling = u_south[k + 1] - u_north[k]
        v_rising = v_north[k + 1] - v_south[k]
        v_falling = v_south[k + 1] - v_north[k]
        strain_xx = per_length * (u_rising + u_falling)
        strain_yy = per_length * (v_rising - v_falling)
        strain_xy = _HALF * per_length * (u_rising - u_falling + v_rising + v_falling)
        weakening = intact[k] * compactness[k]
        squared = max(weakening * weakening, _LEAST_SQUARE)
        relaxation = max(relaxation_time * squared * squared, _LEAST_RELAXATION)
        # `kept` is λ / (λ + dt (1 − B)). In compression, 1 − B is the share of the pressure beyond P_max.
        pressure = -_HALF * (stress_xx[k] + stress_yy[k])
        whole = pressure if pressure > _ZERO else _ONE
        beyond = max(pressure - most[k], _ZERO) if pressure > _ZERO else _ONE
        kept = whole / (whole + dt * beyond / relaxation)
        xx = kept * (stress_xx[k] + normal_stiffness * weakening * (strain_xx + nu * strain_yy))
        yy = kept * (stress_yy[k] + normal_stiffness * weakening * (strain_yy + nu * strain_xx))
        xy = kept * (stress_xy[k] + shear_stiffness * weakening * strain_xy)
        half_difference = _HALF * (xx - yy)
        coulomb = np.sqrt(half_difference * half_difference + xy * xy) + _HALF * friction * (xx + yy)
        shrink = cohesion / max(coulomb, cohesion)
        stress_xx[k] = shrink * xx
        stress_yy[k] = shrink * yy
        stress_xy[k] = shrink * xy
        intact[k] = max(shrink * intact[k], _LEAST_INTACT)


@_compiled
def _momentum_step(
    physics: Physics, row: int, velocity: NDArray, stress: NDArray, thickness: NDArray, corners: NDArray
) -> None:
    """Update the velocity in place over one fast step, by the divergence of h σ, the wind and the water's drag.

    `corners` (4, row²) holds dt / (ρ h), the two components of the wind's force, and the factor of the water's drag.
    The first is 0 on the walls, which therefore stay at rest. The other arrays are laid out as for `_stress_step`.
    """
    per_length = np.float32(0.5 / physics.dx)
    first = row + 1
    u = velocity[0, first:]
    v = velocity[1, first:]
    mobility = corners[0, first:]
    wind_x = corners[1, first:]
    wind_y = corners[2, first:]
    drag = corners[3, first:]
    h_south = thickness
    xx_south = stress[0]
    yy_south = stress[1]
    xy_south = stress[2]
    h_north = thickness[row:]
    xx_north = stress[0, row:]
    yy_north = stress[1, row:]
    xy_north = stress[2, row:]
    for k in range(len(u) - row):
        h_ne = h_north[k + 1]
        h_nw = h_north[k]
        h_se = h_south[k + 1]
        h_sw = h_south[k]
        xy_rising = h_ne * xy_north[k + 1] - h_sw * xy_south[k]
        xy_falling = h_se * xy_south[k + 1] - h_nw * xy_north[k]
        along_x = h_ne * xx_north[k + 1] - h_nw * xx_north[k] + h_se * xx_south[k + 1] - h_sw * xx_south[k]
        along_y = h_ne * yy_north[k + 1] + h_nw * yy_north[k] - h_se * yy_south[k + 1] - h_sw * yy_south[k]
        force_x = per_length * (along_x + xy_rising - xy_falling) + wind_x[k]
        force_y = per_length * (along_y + xy_rising + xy_falling) + wind_y[k]
        slowing = _ONE / (_ONE + mobility[k] * drag[k] * np.sqrt(u[k] * u[k] + v[k] * v[k]))
        u[k] = slowing * (u[k] + mobility[k] * force_x)
        v[k] = slowing * (v[k] + mobility[k] * force_y)


@_compiled
def _damp_checkerboard(row: int, component: NDArray, free: NDArray, twist: NDArray) -> None:
    """Damp the checkerboard mode of one velocity component in place, since the other stencils cannot see that mode.

    The filter is u ← u − 0.15 K(K u), with K f = (f_NE − f_NW − f_SE + f_SW) / 4. `free` is 1 at the inner corners and
    0 on the walls, and `twist` is work space.
    """
    north = component[row:]
    for k in range(len(north) - 1):
        twist[k] = north[k + 1] - north[k] - component[k + 1] + component[k]
    inner = component[row + 1 :]
    is_free = free[row + 1 :]
    above = twist[row:]
    for k in range(len(inner) - row):
        inner[k] -= is_free[k] * _CHECKERBOARD_DAMPING * (above[k + 1] - above[k] - twist[k + 1] + twist[k])


@_compiled
def _advect(physics: Physics, u: NDArray, v: NDArray, field: NDArray) -> NDArray:
    """Return a field (n, n) advected for one slow step by first-order upwind fluxes. u and v are (n + 1, n + 1)."""
    size = len(field)
    courant = physics.dt * physics.fast_steps / physics.dx
    result = field.copy()
    for j in range(size):
        for i in range(1, size):
            east = 0.5 * courant * (u[j, i] + u[j + 1, i])
            flux = east * (field[j, i - 1] if east > 0 else field[j, i])
            result[j, i - 1] -= flux
            result[j, i] += flux
            north = 0.5 * courant * (v[i, j] + v[i, j + 1])
            flux = north * (field[i - 1, j] if north > 0 else field[i, j])
            result[i - 1, j] -= flux
            result[i, j] += flux
    return result


@_compiled
def _fast_steps(physics: Physics, fields: NDArray, wind: NDArray) -> NDArray:
    """Take all fast steps of one slow step, and update the damage, stress and velocity of `fields` in place.

    The arguments are those of `slow_step`. The result is the velocity (2, n + 1, n + 1) at all corners, those on the
    walls included.
    """
    size = fields.shape[1]
    row = size + 1
    work = np.zeros((15, row * row), np.float32)
    velocity = work[:2]
    stress = work[2:5]
    corners = work[5:9]
    thickness = work[9]
    intact = work[10]
    compactness = work[11]
    most = work[12]
    free = work[13]
    twist = work[14]
    area = fields[0]
    volume = fields[1]
    for j in range(size):
        for i in range(size):
            k = j * row + i
            thickness[k] = volume[j, i]
            intact[k] = 1 - fields[2, j, i]
            compactness[k] = math.exp(-_COMPACTION * (1 - area[j, i]))
            most[k] = physics.strength * volume[j, i] * math.sqrt(volume[j, i]) * compactness[k]
            for component in range(3):
                stress[component, k] = fields[3 + component, j, i]
            if i and j:
                cover = (area[j, i] + area[j, i - 1] + area[j - 1, i] + area[j - 1, i - 1]) / 4
                mass = (volume[j, i] + volume[j, i - 1] + volume[j - 1, i] + volume[j - 1, i - 1]) / 4
                pull = cover * _AIR_DRAG * math.hypot(wind[0, j, i], wind[1, j, i])
                free[k] = 1
                velocity[0, k] = fields[6, j, i]
                velocity[1, k] = fields[7, j, i]
                corners[0, k] = physics.dt / (_DENSITY * max(mass, _LEAST_CORNER_THICKNESS))
                corners[1, k] = pull * wind[0, j, i]
                corners[2, k] = pull * wind[1, j, i]
                corners[3, k] = cover * _WATER_DRAG
    for _ in range(physics.fast_steps):
        _stress_step(physics, row, velocity, stress, intact, compactness, most)
        _momentum_step(physics, row, velocity, stress, thickness, corners)
        _damp_checkerboard(row, velocity[0], free, twist)
        _damp_checkerboard(row, velocity[1], free, twist)
    for j in range(size):
        for i in range(size):
            k = j * row + i
            fields[2, j, i] = 1 - intact[k]
            fields[6, j, i] = velocity[0, k]
            fields[7, j, i] = velocity[1, k]
            xx = np.float64(stress[0, k])
            yy = np.float64(stress[1, k])
            xy = np.float64(stress[2, k])
            coulomb = math.hypot((xx - yy) / 2, xy) + physics.friction * (xx + yy) / 2
            shrink = JUST_INSIDE * physics.cohesion / max(coulomb, JUST_INSIDE * physics.cohesion)
            fields[3, j, i] = shrink * xx
            fields[4, j, i] = shrink * yy
            fields[5, j, i] = shrink * xy
    return velocity.astype(np.float64).reshape(2, row, row)


@_compiled
def slow_step(physics: Physics, fields: NDArray, wind: NDArray) -> None:
    """Advance one member by one slow step, in place.

    Args:
        physics: The model's constants.
        fields: The member, of shape (variable, n, n). Its first eight fields are advanced: the concentration A, the
            volume per area h, the damage d, the stresses σxx, σyy and σxy, and the velocities u and v.
        wind: The wind (u, v) at the corners in m/s, of shape (2, n, n).
    """
    velocity = _fast_steps(physics, fields, wind)
    u = velocity[0]
    v = velocity[1]
    period = physics.dt * physics.fast_steps
    area = _advect(physics, u, v, fields[0])
    volume = _advect(physics, u, v, fields[1])
    damaged = _advect(physics, u, v, fields[1] * fields[2])
    for j in range(len(area)):
        for i in range(len(area)):
            cover = min(area[j, i], 1.0)  # Ice that converges beyond full cover forms ridges, and keeps its volume.
            damage = damaged[j, i] / volume[j, i] if volume[j, i] > 0 else 0.0
            frozen = (1 - cover) * period * physics.freezing
            cover += frozen
            grown = (cover * physics.usual_thickness - volume[j, i]) * period * physics.growth
            fields[0, j, i] = cover
            fields[1, j, i] = volume[j, i] + physics.new_thickness * frozen + grown
            fields[2, j, i] = min(max(damage - period * physics.healing, 0.0), MOST_DAMAGE)
