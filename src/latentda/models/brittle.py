"""The compiled steps of the brittle sea-ice model, for one member.

Centres and corners are both stored as flat arrays of rows of n + 1, so that each loop is one long run. For the centre
at index k, the corners are k (south-west), k + 1, k + row and k + row + 1. For the corner at k, the centres are
k (north-east), k − 1, k − row and k − row − 1. The last column of centres is padding.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from latentda.compiling import compiled

__all__ = ["MOST_DAMAGE", "Physics", "slow_step"]

# At 1 the relaxation time would vanish.
MOST_DAMAGE = 0.9999
_COMPACTION = 20.0
_LEAST_CORNER_THICKNESS = 0.05
_CHECKERBOARD_DAMPING = 0.15
_JUST_INSIDE = 1 - 1e-12


class Physics(NamedTuple):
    """In SI units. The drags are density times coefficient, and the last three rates are per second."""

    dx: float
    dt: float
    fast_steps: int
    elasticity: float
    poisson: float
    relaxation_time: float
    friction: float
    cohesion: float
    strength: float
    density: float
    air_drag: float
    water_drag: float
    new_thickness: float
    usual_thickness: float
    freezing: float
    growth: float
    healing: float


@compiled
def _stress_step(
    physics: Physics, row: int, velocity: NDArray, stress: NDArray, intact: NDArray, compactness: NDArray, most: NDArray
) -> None:
    """Elastic growth, viscous relaxation beyond the plastic limit `most`, and the return to the envelope."""
    dt, nu, per_length = physics.dt, physics.poisson, 0.5 / physics.dx
    normal_stiffness, shear_stiffness = dt * physics.elasticity / (1 - nu * nu), dt * physics.elasticity / (1 + nu)
    u_south, v_south, u_north, v_north = velocity[0], velocity[1], velocity[0, row:], velocity[1, row:]
    stress_xx, stress_yy, stress_xy = stress[0], stress[1], stress[2]
    for k in range(len(u_north) - 1):
        u_rising, u_falling = u_north[k + 1] - u_south[k], u_south[k + 1] - u_north[k]
        v_rising, v_falling = v_north[k + 1] - v_south[k], v_south[k + 1] - v_north[k]
        strain_xx, strain_yy = per_length * (u_rising + u_falling), per_length * (v_rising - v_falling)
        strain_xy = 0.5 * per_length * (u_rising - u_falling + v_rising + v_falling)
        weakening = intact[k] * compactness[k]
        relaxation = physics.relaxation_time * (weakening * weakening) * (weakening * weakening)
        # r = λ / (λ + dt (1 − B)), multiplied through by the pressure so that there is one division.
        pressure = -0.5 * (stress_xx[k] + stress_yy[k])
        scale = pressure if pressure > 0 else 1.0
        beyond = max(pressure - most[k], 0.0) if pressure > 0 else 1.0
        kept = relaxation * scale / (relaxation * scale + dt * beyond) if beyond > 0 else 1.0
        xx = kept * (stress_xx[k] + normal_stiffness * weakening * (strain_xx + nu * strain_yy))
        yy = kept * (stress_yy[k] + normal_stiffness * weakening * (strain_yy + nu * strain_xx))
        xy = kept * (stress_xy[k] + shear_stiffness * weakening * strain_xy)
        coulomb = math.sqrt(0.25 * (xx - yy) * (xx - yy) + xy * xy) + 0.5 * physics.friction * (xx + yy)
        shrink = _JUST_INSIDE * physics.cohesion / coulomb if coulomb > physics.cohesion else 1.0
        stress_xx[k], stress_yy[k], stress_xy[k] = shrink * xx, shrink * yy, shrink * xy
        intact[k] = max(shrink * intact[k], 1 - MOST_DAMAGE)


@compiled
def _momentum_step(
    physics: Physics, row: int, velocity: NDArray, stress: NDArray, thickness: NDArray, corners: NDArray
) -> None:
    """`corners` holds dt / (ρ h), the wind's two forces and the water's drag. The first is 0 on the walls."""
    per_length, first = 0.5 / physics.dx, row + 1
    u, v = velocity[0, first:], velocity[1, first:]
    mobility, wind_x, wind_y, drag = corners[0, first:], corners[1, first:], corners[2, first:], corners[3, first:]
    h_south, xx_south, yy_south, xy_south = thickness, stress[0], stress[1], stress[2]
    h_north, xx_north, yy_north, xy_north = thickness[row:], stress[0, row:], stress[1, row:], stress[2, row:]
    for k in range(len(u) - row):
        h_ne, h_nw, h_se, h_sw = h_north[k + 1], h_north[k], h_south[k + 1], h_south[k]
        xy_rising, xy_falling = h_ne * xy_north[k + 1] - h_sw * xy_south[k], h_se * xy_south[k + 1] - h_nw * xy_north[k]
        along_x = h_ne * xx_north[k + 1] - h_nw * xx_north[k] + h_se * xx_south[k + 1] - h_sw * xx_south[k]
        along_y = h_ne * yy_north[k + 1] + h_nw * yy_north[k] - h_se * yy_south[k + 1] - h_sw * yy_south[k]
        force_x = per_length * (along_x + xy_rising - xy_falling) + wind_x[k]
        force_y = per_length * (along_y + xy_rising + xy_falling) + wind_y[k]
        slowing = 1 / (1 + mobility[k] * drag[k] * math.sqrt(u[k] * u[k] + v[k] * v[k]))
        u[k] = slowing * (u[k] + mobility[k] * force_x)
        v[k] = slowing * (v[k] + mobility[k] * force_y)


@compiled
def _damp_checkerboard(row: int, component: NDArray, free: NDArray, twist: NDArray) -> None:
    """u ← u − 0.15 K(K u), with K f = (f_NE − f_NW − f_SE + f_SW) / 4. The other stencils cannot see that mode."""
    north = component[row:]
    for k in range(len(north) - 1):
        twist[k] = north[k + 1] - north[k] - component[k + 1] + component[k]
    inner, is_free, above = component[row + 1 :], free[row + 1 :], twist[row:]
    for k in range(len(inner) - row):
        inner[k] -= is_free[k] * (_CHECKERBOARD_DAMPING / 16) * (above[k + 1] - above[k] - twist[k + 1] + twist[k])


@compiled
def _advect(physics: Physics, u: NDArray, v: NDArray, field: NDArray) -> NDArray:
    """First-order upwind fluxes through the faces over one slow step. u and v are (n + 1, n + 1), the field (n, n)."""
    size, courant = len(field), physics.dt * physics.fast_steps / physics.dx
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


@compiled
def _fast_steps(physics: Physics, fields: NDArray, wind: NDArray) -> NDArray:
    """Update damage, stress and velocity in place. Returns the velocity with all its walls, (2, n + 1, n + 1)."""
    size = fields.shape[1]
    row = size + 1
    velocity, stress, corners = np.zeros((2, row * row)), np.zeros((3, row * row)), np.zeros((4, row * row))
    thickness, intact, compactness = np.zeros(row * row), np.ones(row * row), np.zeros(row * row)
    most, free, twist = np.zeros(row * row), np.zeros(row * row), np.zeros(row * row)
    area, volume = fields[0], fields[1]
    for j in range(size):
        for i in range(size):
            k = j * row + i
            thickness[k], intact[k] = volume[j, i], 1 - fields[2, j, i]
            compactness[k] = math.exp(-_COMPACTION * (1 - area[j, i]))
            most[k] = physics.strength * volume[j, i] * math.sqrt(volume[j, i]) * compactness[k]
            for component in range(3):
                stress[component, k] = fields[3 + component, j, i]
            if i and j:
                cover = (area[j, i] + area[j, i - 1] + area[j - 1, i] + area[j - 1, i - 1]) / 4
                mass = (volume[j, i] + volume[j, i - 1] + volume[j - 1, i] + volume[j - 1, i - 1]) / 4
                pull = cover * physics.air_drag * math.hypot(wind[0, j, i], wind[1, j, i])
                free[k], velocity[0, k], velocity[1, k] = 1, fields[6, j, i], fields[7, j, i]
                corners[0, k] = physics.dt / (physics.density * max(mass, _LEAST_CORNER_THICKNESS))
                corners[1, k], corners[2, k] = pull * wind[0, j, i], pull * wind[1, j, i]
                corners[3, k] = cover * physics.water_drag
    for _ in range(physics.fast_steps):
        _stress_step(physics, row, velocity, stress, intact, compactness, most)
        _momentum_step(physics, row, velocity, stress, thickness, corners)
        _damp_checkerboard(row, velocity[0], free, twist)
        _damp_checkerboard(row, velocity[1], free, twist)
    for j in range(size):
        for i in range(size):
            k = j * row + i
            fields[2, j, i], fields[6, j, i], fields[7, j, i] = 1 - intact[k], velocity[0, k], velocity[1, k]
            for component in range(3):
                fields[3 + component, j, i] = stress[component, k]
    return velocity.reshape(2, row, row)


@compiled
def slow_step(physics: Physics, fields: NDArray, wind: NDArray) -> None:
    """Advance A, h, d, σxx, σyy, σxy, u and v, the first of `fields` (variable, n, n), under a wind (2, n, n)."""
    velocity = _fast_steps(physics, fields, wind)
    u, v, period = velocity[0], velocity[1], physics.dt * physics.fast_steps
    area, volume = _advect(physics, u, v, fields[0]), _advect(physics, u, v, fields[1])
    damaged = _advect(physics, u, v, fields[1] * fields[2])
    for j in range(len(area)):
        for i in range(len(area)):
            cover = min(area[j, i], 1.0)  # What converges beyond full cover ridges, and keeps its volume.
            damage = damaged[j, i] / volume[j, i] if volume[j, i] > 0 else 0.0
            frozen = (1 - cover) * period * physics.freezing
            cover += frozen
            grown = (cover * physics.usual_thickness - volume[j, i]) * period * physics.growth
            fields[0, j, i], fields[1, j, i] = cover, volume[j, i] + physics.new_thickness * frozen + grown
            fields[2, j, i] = min(max(damage - period * physics.healing, 0.0), MOST_DAMAGE)
