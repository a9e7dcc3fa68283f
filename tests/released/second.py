"""Small programs written against release 0.2.0, each returning a few numbers.

`second.json` holds what that release gave. It is never regenerated.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from files import analyse, diagnostics, restarts, table
from helpers import command, ice
from released.programs import SHORT, sample

import latentda as da

ROWS = [
    f"ice_conc,{x},{y},{0.2 + y / 800:.3f},0.1" for x in range(-90, 400, 70) for y in (110, 160, 205, 215, 270, 330)
]
ANALYSES = [
    "filter=letkf filter.localisation.stride=3 filter.relaxation=0.4",
    "filter=letkf observed.interpolation=bilinear superobservations=true",
    "filter=letkf tiles.size=8 filter.iterations=2 filter.prior_inflation=1.1 bounds=[0,1]",
    "filter=logit_letkf bounds=[0,1] quality.sigma=2 quality.inflate=true",
    "filter=letkf withhold=0.25 seed=3",
]
CONFIGS = [
    *(f"cycle experiment={name}" for name in ("sea_ice", "observed")),
    *(f"cycle experiment=lorenz96 filter={name}" for name in ("letkf", "latent_etkf")),
    *(f"analyse filter={name}" for name in ("letkf", "logit_letkf", "cell_letkf", "cell_letkf_transfer")),
    *(f"analyse state={name}" for name in ("cice", "nextsimdg")),
    *(f"analyse parallel={name}" for name in ("local", "cluster")),
    *("train network=cell", "report"),
]
DIAGNOSTICS = ["value", "error_std", "prior_mean", "prior_spread", "posterior_mean", "posterior_spread"]


def _posterior_and_diagnostics(posterior):
    return sample(posterior.to_dataarray().values) + sample(diagnostics()[["row", *DIAGNOSTICS]].to_numpy())


def files(overrides):
    table("variable,x,y,value,error_std", *ROWS)
    numbers = _posterior_and_diagnostics(analyse(*overrides.split(), prior=ice(12, "member", 1)))
    if Path("out.withheld.json").is_file():
        scores = json.loads(Path("out.withheld.json").read_text())["scores"]
        numbers += pd.json_normalize(scores).sort_index(axis=1).iloc[0].tolist()
    return numbers


def product(_):
    truth = ice(1, "time", 5).assign_coords(time=[np.datetime64("2021-03-01")])
    observed = (100 * truth["ice_conc"][:, ::3, ::3]).assign_attrs(units="%")
    quality = xr.ones_like(observed).where(observed["x"] > 0, 2).drop_attrs()
    xr.Dataset({"conc": observed, "conc_uncertainty": (0 * observed + 8), "level": quality}).to_netcdf("product.nc")
    settings = "observed.value=conc", "observed.variable=ice_conc", "observed.accept={level:[1]}"
    window = "observed.window=[2021-03-01,2021-03-02]"
    return sample(analyse("observations=product.nc", *settings, window, prior=ice(12, "member", 1))["ice_conc"].values)


def columns(_):
    restarts({"ni": 4})
    table("variable,ni,value,error_std", "concentration,1,0.8,0.05", "thickness,2,2.1,0.2", "snow_depth,2,0.1,0.05")
    command("analyse", "ensemble=mem*/iced.nc", "observations=obs.csv", "output=out", "state=cice", "map=false")
    return sample(diagnostics("out/analysis.diagnostics.csv")[DIAGNOSTICS[:4]].to_numpy())


def real_cycle(_):
    rng = np.random.default_rng(0)
    rows = [f"{step},{index},{rng.normal(2, 3):.3f},2" for step in (1, 2, 4) for index in range(0, 8, 2)]
    table("step,index,value,error_std", *rows)
    settings = "experiment=lorenz96", "model.size=8", "filter=letkf", "observations=obs.csv", "withhold=0.3"
    command("cycle", *SHORT, *settings, "hydra.run.dir=run")
    with da.load_results("run/results.nc") as results:
        return sample(results["analysis"].values) + sample(results["scores"].values)


def fields_in_python(_):
    members = ice(10, "member", 2).to_dataarray().transpose("member", ...).values
    rules = [da.RatioLimits("thickness", "ice_conc", upper=1.5), da.EmptyWhere("thickness", "ice_conc")]
    filter = da.ETKF(state_map=da.LogitMap(), localisation=da.Localisation(3.0, 2), iterations=2)
    described = {"names": ["ice_conc", "thickness"], "bounds": ([0, 0], [1, np.inf]), "constraints": rules}
    return sample(da.analyse(members, [0.3, 0.9], operator=[190, 230], error=0.1, filter=filter, seed=1, **described))


def adaptive(_):
    twin = da.Twin(da.Lorenz96(10), da.Observing(None, 1.0, every=1), 6, 0, 8, 1, 2)
    filter = da.ETKF(adaptive_inflation=True)
    return sample(da.run_twin(twin, filter)["analysis"].values)


PROGRAMS = {
    **dict.fromkeys(ANALYSES, files),
    "a product": product,
    "columns of ice": columns,
    "a real cycle": real_cycle,
    "fields in Python": fields_in_python,
    "adaptive inflation": adaptive,
}
