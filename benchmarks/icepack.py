"""Each member of an ensemble of Icepack restarts in turn as the truth, observing thickness and concentration.

Every icy column is observed. The analyses are those of `latentda analyse state=cice`, made in memory.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from hydra import compose, initialize_config_dir
from hydra.utils import instantiate
from numpy.typing import NDArray
from omegaconf import OmegaConf

from latentda.analysis.assimilation import Problem, screen, solve
from latentda.analysis.prior import attach_bounds
from latentda.commands.main import main as latentda
from latentda.config.options import config_folder
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles, gather
from latentda.ensemble.files.survey import Survey, observation_types, take_survey
from latentda.filters.base import Filter
from latentda.filters.ensemble import InMemory
from latentda.learning.vae import VAE
from latentda.netcdf.files import find_files
from latentda.observations.feedback import Feedback
from latentda.observations.observation_set import ratios_of
from latentda.observations.placing.placer import Target, place
from latentda.observations.readers.formats import Source
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.records import Records
from latentda.randomness import Streams
from latentda.storage.checkpoints import load_vae
from latentda.verification.scorer import crps

ERRORS = {"thickness": 0.1, "concentration": 0.03}
EDGES = np.array([0, 0.6445072, 1.391433, 2.470179, 4.567288, np.inf])[:, None]
CASES = {
    "prior": "filter=no_da",
    "letkf, bounds only": "filter=letkf filter.constraints=false",
    "letkf": "filter=letkf",
    "logit_letkf": "filter=logit_letkf",
    "latent_letkf": "filter=latent_letkf",
    "cell_letkf, bounds only": "filter=cell_letkf filter.constraints=false",
    "cell_letkf": "filter=cell_letkf",
    "etkf": "filter=etkf",
    "particle": "filter=particle",
}


def invalid(area: NDArray, volume: NDArray, snow: NDArray) -> NDArray:
    """Which columns (member, column) Icepack could not hold, by rules written apart from the preset's."""
    with np.errstate(all="ignore"):
        thickness = volume / area
    outside = (area > 0) & ((thickness <= EDGES[:-1]) | (thickness > EDGES[1:]))
    broken = (area < 0) | (volume < 0) | (snow < 0) | ((area == 0) & ((volume != 0) | (snow != 0))) | outside
    return broken.any(1) | (area.sum(1) > 1 + 1e-12)


def observation(survey: Survey, preset: Preset, truth: dict[str, NDArray], rng: np.random.Generator) -> Feedback:
    area, volume = truth["aicen"].sum(0), truth["vicen"].sum(0)
    icy = np.flatnonzero(area > 0)
    errors = np.repeat(list(ERRORS.values()), len(icy))
    values = np.r_[volume[icy] / area[icy], area[icy]] + errors * rng.normal(size=len(errors))
    columns = {
        "variable": np.repeat(list(ERRORS), len(icy)),
        "ni": np.tile(icy, 2),
        "value": values,
        "error_std": errors,
    }
    target = Target(survey.state, observation_types(survey, preset), {})
    records = Records(Path("twin"), np.arange(len(values)), columns)
    feedback = place([records], [Source(records.path, ReadingOptions())], target)
    return feedback.with_observations(operator=ratios_of(feedback.observations).on(survey.state.unmasked_indices()))


def trained(paths: list[Path], network: str) -> VAE:
    with tempfile.TemporaryDirectory() as folder:
        data = "[" + ",".join(f"'{path}'" for path in paths) + "]"
        quiet = ["logger=none", "trainer.progress=false", "holdout=0", f"hydra.run.dir={folder}"]
        latentda(["train", "state=cice", f"network={network}", f"data={data}", f"output={folder}/vae.ckpt", *quiet])
        return load_vae(f"{folder}/vae.ckpt")


def evaluate(paths: list[Path], overrides: str, vaes: dict[str, list[VAE]], seed: int) -> tuple[float, float]:
    """The CRPS of total volume, and the share of invalid columns."""
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = compose("analyse", ["state=cice", *overrides.split()])
    settings = OmegaConf.to_container(config.filter, resolve=True)
    del settings["name"]
    preset, chosen = Preset(**instantiate(config.state, _convert_="all")), instantiate(settings, _convert_="all")
    fields, headers = FieldFiles.open(paths, preset.variables, preset, ["member"])
    survey = attach_bounds(take_survey(fields, headers, preset), preset, None, chosen, paths[0])
    members = gather(fields.batches(preset.variables), survey.state, len(fields), survey.stand_ins)
    scores, broken = [], []
    for index in range(len(members)):
        truth, prior = survey.state.split(members[index]), members[np.arange(len(members)) != index]
        filter: Filter = chosen
        if wanted := filter.wanted_vae():
            filter = filter.with_vae(vaes["cell" if wanted.network else "auto"][1 - index % 2])
        seen = observation(survey, preset, truth, np.random.default_rng([seed, index]))
        problem = Problem(InMemory(survey.state, prior[None]), seen, filter, Streams.grid(index))
        result = survey.state.split(solve(screen(problem)).posterior.whole().members[0])
        icy = truth["aicen"].sum(0) > 0
        scores.append(crps(result["vicen"].sum(1), truth["vicen"].sum(0), 0)[icy].mean())
        broken.append(invalid(result["aicen"], result["vicen"], result["vsnon"])[:, icy].mean())
    return float(np.mean(scores)), float(np.mean(broken))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("restarts", help="a glob pattern, in quotes")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = find_files(arguments.restarts)
    # A truth never meets a VAE that has seen it.
    vaes = {network: [trained(paths[half::2], network) for half in (0, 1)] for network in ("auto", "cell")}
    results = {name: evaluate(paths, overrides, vaes, arguments.seed) for name, overrides in CASES.items()}
    print(
        "| analysis | CRPS of total volume, m | over that with bounds only | invalid columns |\n" + "| --- " * 4 + "|"
    )
    for name, (score, share) in results.items():
        print(f"| {name} | {score:.4f} | {score / results['letkf, bounds only'][0]:.3f} | {share:.1%} |")


if __name__ == "__main__":
    main()
