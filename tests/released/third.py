"""Small programs written against release 0.3.0, each returning a few numbers.

`third.json` holds what that release gave. It is never regenerated. The numbers of `errors=huber`, `density` and `learn`
are not pinned.
"""

import inspect

import xarray as xr
from files import analyse, diagnostics, noise, table
from helpers import command, ice
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from released import second
from released.programs import SHORT, sample

import latentda as da
from latentda.config.folder import config_folder
from latentda.storage.configs import flatten

ANALYSES = [
    "filter=letkf filter.half_gain=true tiles.size=9",
    "filter=letkf errors.correlation=60",
    "filter=letkf filter.adaptive_inflation=true tiles.above_mb=0",
    "filter=letkf observed.thin=3 observed.footprint=40 observed.half_width=70",
    "filter=letkf tiles.above_mb=0 filter.localisation.stride=2 variables=[ice_conc,thickness] filter.inflation=1.1",
    "filter=hybrid anomalies=history.nc withhold=0.25 filter.extra.half_width=150 filter.localisation.half_width=80",
    "filter=hybrid anomalies=history.nc tiles.size=9 bounds=[0,1] filter.extra.count=10",
    "filter=enoi anomalies=history.nc ensemble=forecast.nc withhold=0.25",
]
TWINS = [
    "filter=letkf window=2 steps=6",
    "filter=letkf filter.adaptive_inflation=true observation=cloud observation.missing=0.2",
    "filter=etkf observation=correlated errors.correlation=4 filter.half_gain=true",
    "filter=hybrid filter.extra.run.cycles=5 filter.extra.run.spin_up=2 filter.extra.count=12",
    "filter=enoi filter.extra.run.cycles=5 filter.extra.run.spin_up=2 filter.extra.count=12 ensemble.size=1",
]
EXTERNAL = [
    "filter=letkf filter.adaptive_inflation=true",
    "filter=hybrid anomalies=history.nc withhold=0.3",
]
CONFIGS = [
    *(f"cycle experiment={name}" for name in ("nongaussian", "kolmogorov", "lorenz96_sparse", "sea_ice", "external")),
    "cycle experiment=lorenz96 filter=letkf errors=learn",
    "cycle experiment=lorenz63 filter=latent_resampling_transfer",
    "cycle experiment=observed filter=double_transfer",
    *(f"analyse filter={name}" for name in ("enoi", "latent_letkf", "cell_letkf_transfer")),
    *("analyse state=mom6 errors=huber parallel=cluster", "train network=anomaly"),
]


def files(overrides):
    ice(20, "time", 3).to_netcdf("history.nc")
    ice(1, "member", 4).isel(member=0).to_netcdf("forecast.nc")
    return second.files(overrides)


def stored_predictions(_):
    prior = xr.Dataset({"a": (("member", "y", "x"), noise(4, 5, 5))})
    predicted = ",".join(map(str, prior["a"].values[:, 2, 2] ** 2))
    table("variable,y,x,value,error_std,hofx_1,hofx_2,hofx_3,hofx_4", f"radiance,2,2,0.4,0.05,{predicted}")
    posterior = analyse("observed.hofx=true", "variables=[a]", "filter.iterations=2", prior=prior)
    return sample(posterior["a"].values) + sample(diagnostics()[second.DIAGNOSTICS].to_numpy())


def scores_of(path):
    with da.load_results(path) as results:
        return sample(results["scores"].values) + sample(results["chi_squared"].values)


def twin(overrides):
    job = "experiment=lorenz96", "model.size=8", "steps=5", "spin_up=1"
    short = [one for one in SHORT if not one.startswith("~")]
    command("cycle", *short, *job, *overrides.split(), "hydra.run.dir=run")
    return scores_of("run/results.nc")


def dated_rows():
    rows = [f"2020-01-0{1 + index % 3}T12:00,{row}" for index, row in enumerate(second.ROWS)]
    table("time,variable,x,y,value,error_std", *rows)
    return "observations=obs.csv", "time.start=2020-01-01", "time.stop=2020-01-04", "time.step=1d", "logger=none"


def external(overrides):
    ice(20, "time", 3).to_netcdf("history.nc")
    for index in range(5):
        ice(5, "member", 1).isel(member=index).to_netcdf(f"member{index}.nc")
    job = "experiment=external", "model.command=[cp,'{input}','{output}']", "ensemble.initial=member?.nc"
    command("cycle", *job, *dated_rows(), *overrides.split(), "hydra.run.dir=run")
    return sample(xr.load_dataset("run/latest/member0.nc")["ice_conc"].values) + scores_of("run/results.nc")


def drifting(state):
    return 0.75 * state + 0.125


def initial_ice(rng):
    return ice(1, "member", rng.integers(99))["ice_conc"].values[0]


def dated(_):
    ice(5, "member", 1).to_netcdf("members.nc")
    functions = {"step": "drifting", "initial": "initial_ice"}
    model = [f"model.{key}={{_target_:released.third.{name},_partial_:true}}" for key, name in functions.items()]
    job = "experiment=observed", "model.names=[ice_conc]", "filter=letkf", "ensemble.initial=members.nc"
    screening = "withhold=0.3", "quality.sigma=2", "quality.inflate=true"
    command("cycle", *job, *model, *dated_rows(), *screening, "cache=null", "hydra.run.dir=run")
    return scores_of("run/results.nc")


def field_model():
    """Only sums and products, so that its cases are the same on any processor."""
    return da.FunctionModel(drifting, lambda rng: rng.random((3, 4)), 0.125, ["a"])


def field_twin(**options):
    twin = da.Twin(field_model(), da.Observing([1, 6, 11], 0.125, every=1), steps=4, spin_up=1, members=4, runs=2)
    filter = da.ETKF(localisation=da.Localisation(2), extra=da.Anomalies(noise(6, 3, 4)), adaptive_inflation=True)
    return da.run_twin(twin, filter, **options)


def real_run(**options):
    series = [da.Observations(step, noise(6, seed=step), 0.125, range(0, 12, 2)) for step in range(1, 5)]
    filter = da.ETKF(localisation=da.Localisation(2), extra=da.Anomalies(noise(6, 3, 4)))
    return da.run_cycle(field_model(), noise(1, 3, 4), series, filter, withhold=0.3, spin_up=1, **options)


def python_run(name):
    results = {"a field twin": field_twin, "one member on real observations": real_run}[name]()
    return sample(results["scores"].values) + sample(results["cycle_scores"].values)


PROGRAMS = {
    **dict.fromkeys(ANALYSES, files),
    **dict.fromkeys(TWINS, twin),
    **dict.fromkeys(EXTERNAL, external),
    **dict.fromkeys(["a field twin", "one member on real observations"], python_run),
    "stored predictions": stored_predictions,
    "dated observations": dated,
}


def defaults(name):
    """Those of a public callable that are plain values."""
    found = inspect.signature(getattr(da, name)).parameters.values()
    return {one.name: one.default for one in found if isinstance(one.default, int | float | str | None)}


def values(choice):
    """A composed config, with dotted keys."""
    name, *overrides = choice.split()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return flatten(OmegaConf.to_container(compose(name, overrides)))
