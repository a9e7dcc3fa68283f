"""Calibrate the aquifer with each map, on made channels or on an image of a river.

python benchmarks/aquifer.py [--image FILE] [--first 0] [--truths 12] [--filters NAME ...] [--figure FILE]

With an image, members and examples are crops of its left 70%, and truths of the rest.
"""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import latentda as da
from latentda.config.defaults import tunings
from latentda.cycling.calibration.twin import AquiferTwin
from latentda.report.style import panels, save_figure

FILTERS = ["letkf", "logit_letkf", "level_set_letkf", "latent_letkf"]


def case(seed: int, image: np.ndarray | None) -> tuple[AquiferTwin, dict]:
    twin = AquiferTwin.drawn(da.Aquifer(), seed)
    if image is None:
        return twin, twin.parameters()
    size = twin.model.size
    left, right = np.split(image, [round(0.7 * image.shape[1])], 1)
    rng = np.random.default_rng(seed)
    row, column = rng.integers(np.subtract(right.shape, size - 1))
    truth = np.flip(right[row : row + size, column : column + size], tuple(np.flatnonzero(rng.random(2) < 0.5)))
    return replace(twin, truth=truth), {"channel": {"examples": left, "shape": [size, size]}}


def draw(fields: dict[str, np.ndarray], path: Path) -> None:
    figure, (row,) = panels(1, len(fields), (1.9, 1.3))
    for axes, (name, field) in zip(row, fields.items(), strict=True):
        axes.imshow(field, origin="lower", vmin=0, vmax=1, cmap="Blues")
        axes.set(title=name, xticks=[], yticks=[])
    save_figure(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", type=Path)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--truths", type=int, default=12)
    parser.add_argument("--filters", nargs="+", default=FILTERS)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    image = xr.load_dataarray(arguments.image).values.astype(float) if arguments.image else None
    warnings.simplefilter("ignore")
    rows = []
    for seed in range(arguments.first, arguments.first + arguments.truths):
        twin, parameters = case(seed, image)
        fields = {"truth": twin.truth}
        for name in arguments.filters:
            tuned = tunings()[f"aquifer_{name}"]["filter"] if image is None else {}
            filter = {"name": name} | tuned
            result = da.calibrate(twin.model, parameters, twin.observations(), filter, seed=seed, cache="outputs/cache")
            members = result.posterior["channel"].values
            ending = {"misfit": result.iterations["misfit"].iloc[-1], "stopped": bool(result.ending)}
            rows.append({"filter": name} | twin.scores(members) | ending)
            fields[name] = members[0]
        rows.append({"filter": "prior"} | twin.scores(result.prior["channel"].values))
        if arguments.figure and seed == arguments.first:
            draw(fields, arguments.figure)
    means = pd.DataFrame(rows).astype({"stopped": float}).groupby("filter", sort=False).mean()
    print(means.assign(spread_over_error=means["spread"] / means["rmse"]).round(4).to_string())


if __name__ == "__main__":
    main()
