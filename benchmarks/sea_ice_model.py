"""Time the sea-ice model on one thread, beside the same equations in plain NumPy."""

import time

import numpy as np
from numpy.typing import NDArray

import latentda as da
from latentda.models.sea_ice import MOST_DAMAGE, Physics
from latentda.processors import limit_threads
from latentda.randomness import Streams

MEMBERS, STEPS = 32, 4
DENSITY, AIR_DRAG, WATER_DRAG = 917.0, 1.3 * 2e-3, 1026 * 5.5e-3


def stencils(f: NDArray, dx: float) -> tuple[NDArray, NDArray]:
    """∂/∂x and ∂/∂y from the four surrounding points."""
    ne, nw, se, sw = f[..., 1:, 1:], f[..., 1:, :-1], f[..., :-1, 1:], f[..., :-1, :-1]
    return (ne - nw + se - sw) / (2 * dx), (ne + nw - se - sw) / (2 * dx)


def twist(f: NDArray) -> NDArray:
    return (f[..., 1:, 1:] - f[..., 1:, :-1] - f[..., :-1, 1:] + f[..., :-1, :-1]) / 4


def four_point_mean(f: NDArray) -> NDArray:
    return (f[..., 1:, 1:] + f[..., 1:, :-1] + f[..., :-1, 1:] + f[..., :-1, :-1]) / 4


def plain_fast_steps(p: Physics, fields: NDArray, wind: NDArray) -> NDArray:
    """σxx, σyy, σxy, u and v after one slow step's fast steps, for members (member, variable, n, n)."""
    area, h, damage, xx, yy, xy = (one.copy() for one in fields.swapaxes(0, 1)[:6])
    u, v = (np.pad(one, ((0, 0), (0, 1), (0, 1))) for one in fields.swapaxes(0, 1)[6:8])
    inner, nu, intact = np.s_[:, 1:-1, 1:-1], p.poisson, 1 - damage
    compactness = np.exp(-20 * (1 - area))
    most = p.strength * h**1.5 * compactness
    cover, mobility = four_point_mean(area), p.dt / (DENSITY * four_point_mean(h).clip(min=0.05))
    wind_x, wind_y = wind[:, :, 1:, 1:].swapaxes(0, 1)
    pull = cover * AIR_DRAG * np.hypot(wind_x, wind_y)
    for _ in range(p.fast_steps):
        (u_x, u_y), (v_x, v_y) = stencils(u, p.dx), stencils(v, p.dx)
        weakening = intact * compactness
        stiffness, relaxation = p.dt * p.elasticity * weakening, p.relaxation_time * np.square(np.square(weakening))
        normal = (xx + yy) / 2
        plastic = np.where(normal < 0, np.minimum(1, most / np.maximum(-normal, 1e-300)), 0)
        kept = relaxation / (relaxation + p.dt * (1 - plastic))
        xx = kept * (xx + stiffness * (u_x + nu * v_y) / (1 - nu**2))
        yy = kept * (yy + stiffness * (v_y + nu * u_x) / (1 - nu**2))
        xy = kept * (xy + stiffness * (u_y + v_x) / 2 / (1 + nu))
        coulomb = np.sqrt((xx - yy) ** 2 / 4 + xy**2) + p.friction * (xx + yy) / 2
        shrink = p.cohesion / np.maximum(coulomb, p.cohesion)
        xx, yy, xy, intact = shrink * xx, shrink * yy, shrink * xy, np.maximum(shrink * intact, 1 - MOST_DAMAGE)
        xy_x, xy_y = stencils(h * xy, p.dx)
        slowing = 1 / (1 + mobility * cover * WATER_DRAG * np.sqrt(u[inner] ** 2 + v[inner] ** 2))
        u[inner] = slowing * (u[inner] + mobility * (stencils(h * xx, p.dx)[0] + xy_y + pull * wind_x))
        v[inner] = slowing * (v[inner] + mobility * (stencils(h * yy, p.dx)[1] + xy_x + pull * wind_y))
        u[inner] -= 0.15 * twist(twist(u))
        v[inner] -= 0.15 * twist(twist(v))
    return np.stack([xx, yy, xy, u[:, :-1, :-1], v[:, :-1, :-1]], 1)


def main() -> None:
    limit_threads(1)
    print("| cells | members | CPU s per model day | plain NumPy | speed-up |\n" + "| --- " * 5 + "|")
    for size, members in ((32, MEMBERS), (32, 4 * MEMBERS), (64, MEMBERS)):
        model, streams = da.SeaIce(size, spin_up_days=1), Streams.grid(0)
        states = model.initial_states(members, streams)
        fields = model.layout.expand(states)[0]
        start = time.process_time()
        model.run(states, 0, STEPS, streams)
        middle = time.process_time()
        plain_fast_steps(model.physics, fields, model.cyclone(0) + fields[:, -2:])
        compiled, plain = 48 * (middle - start) / STEPS, 48 * (time.process_time() - middle)
        print(f"| {size} × {size} | {members} | {compiled:.2f} | {plain:.1f} | {plain / compiled:.1f} × |", flush=True)


if __name__ == "__main__":
    main()
