"""Small programs written against release 0.1.0, each returning a few numbers.

`record.json` holds what that release gave. It is never regenerated.
"""

import inspect
from pathlib import Path

import numpy as np
import xarray as xr
from helpers import ROOT, command, ice
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import latentda as da
from latentda.config.folder import config_folder
from latentda.storage.configs import flatten

STORED = ROOT / "tests" / "formats" / "v1"
SHORT = [
    *("spin_up=0", "ensemble.size=8", "replicates.climatologies=2", "replicates.runs=2", "vae.steps=200"),
    *("vae.fit.epochs=2", "procedure.candidates=1", "logger=none", "trainer.progress=false", "cache=null"),
    *("~baselines.no_da", "~baselines.etkf", "~baselines.etkf_debiased"),
]
CIRCLE_FILTERS = [
    *("no_da", "etkf", "etkf_debiased", "exact", "particle", "single_clima", "single_clima_debiased"),
    *("single_transfer", "double_clima", "double_transfer", "latent_resampling", "latent_resampling_transfer"),
]
TWINS = [
    *(f"experiment=nongaussian steps=20 filter={name}" for name in CIRCLE_FILTERS),
    "experiment=stationary steps=20 filter=single_clima procedure=paper",
    "experiment=lorenz63 steps=50 filter=etkf",
    "experiment=lorenz96 steps=4 filter=etkf",
    "experiment=lorenz96 steps=4 filter=letkf",
]
ANALYSES = [
    "filter=etkf filter.inflation=1.2",
    "filter=letkf clip=[0,1]",
    "filter=letkf variables=[ice_conc,thickness] filter.localisation.half_width=100",
]
CONFIGS = [
    *(f"cycle filter={name}" for name in CIRCLE_FILTERS),
    *(f"cycle experiment={name}" for name in ("nonstationary", "nongaussian", "lorenz63", "lorenz96")),
    *(f"analyse filter={name}" for name in ("etkf", "letkf", "latent_letkf")),
    *("train", "report"),
]


def sample(values):
    values = np.ravel(values)
    values = values[np.isfinite(values)]
    return values[:: max(1, len(values) // 23)].tolist()


def twin(overrides):
    command("cycle", *SHORT, *overrides.split(), "hydra.run.dir=run")
    with da.load_results("run/results.nc") as results:
        return sample(results["analysis"].values)


def files(overrides):
    ice(12, "member", 1).to_netcdf("prior.nc")
    rows = "ice_conc,0,225,0.7,0.05\nice_conc,200,175,0.2,0.1\nice_conc,350,250,0.4,0.05\n"
    Path("obs.csv").write_text(f"variable,x,y,value,error_std\n{rows}")
    command("analyse", "ensemble=prior.nc", "observations=obs.csv", "output=out.nc", "map=false", *overrides.split())
    return sample(xr.load_dataset("out.nc").to_dataarray().values)


def stored_vae(name):
    """`LatentLETKF` with positional arguments, whose inflation acts on the prior."""
    vae, rng = da.load_vae(STORED / f"{name}.ckpt"), np.random.default_rng(0)
    members = rng.uniform(0.2, 0.8, (10, vae.state_size))
    positions = np.argwhere(vae.mask[0].numpy()) if name == "convolution" else None
    filter = da.LatentLETKF(vae, da.Localisation(2.0), 3, 1.3)
    return sample(da.analyse(members, [0.7, 0.3], operator=[0, 3], error=0.1, filter=filter, state_positions=positions))


def own_model(_):
    def step(state, rng):
        return np.sin(2 * state) + 0.1 * rng.normal(size=state.shape)

    model = da.FunctionModel(step, lambda rng: rng.normal(size=3), 0.01, ["a", "b", "c"], [0, 1, 2], 3)
    observing = da.Observing(lambda state: state[..., :2] ** 2, 0.3, every=2, positions=[0, 1])
    filter = da.ETKF(None, None, None, True, 1.1, True, da.Localisation(1.0))
    return sample(da.run_twin(da.Twin(model, observing, 6, 0, 8, 1, 2), filter)["analysis"].values)


PROGRAMS = {
    **dict.fromkeys(TWINS, twin),
    **dict.fromkeys(ANALYSES, files),
    **dict.fromkeys(["perceptron", "convolution"], stored_vae),
    "own model": own_model,
}


def parameters(name):
    """A public callable's positional and keyword-only parameters."""
    found = inspect.signature(getattr(da, name)).parameters.values()
    return {
        "positional": [one.name for one in found if one.kind == one.POSITIONAL_OR_KEYWORD],
        "keyword": [one.name for one in found if one.kind == one.KEYWORD_ONLY],
    }


def keys(choice):
    name, *overrides = choice.split()
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        return sorted(flatten(OmegaConf.to_container(compose(name, overrides))))
