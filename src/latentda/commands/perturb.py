"""The command `latentda perturb` makes an ensemble's members from one restart file, or from one forcing file.

Each member is the source with random noise, a stored anomaly or both, and is written into a folder of its own.
`Perturbation` makes the members. This module checks the settings, writes the files and prints how far the members lie
from the source.
"""

import logging
from collections import Counter
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from omegaconf import DictConfig

from latentda.analysis.output import warn_of_clipping
from latentda.analysis.prior import attach_bounds, choose_variables, log_state, restrict_preset
from latentda.config.options import build, resolve
from latentda.ensemble.files.histories import AnomalyFiles, DatedSamples
from latentda.ensemble.files.members import group_by_member, join_files, split_changes
from latentda.ensemble.files.posterior import WriteRules
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.staging import Outputs
from latentda.ensemble.files.survey import Survey, take_survey
from latentda.ensemble.perturbation import Noise, Perturbation
from latentda.filters.base import NoDA
from latentda.netcdf.files import find_files
from latentda.randomness import Streams
from latentda.report.analysis_tables import constraint_table
from latentda.report.tables import print_table
from latentda.settings import InputError, Label, Names, Seed, UserPath, settings, whole
from latentda.state.description import State
from latentda.state.enforcing import Tally
from latentda.state.lengths import in_grid_units

__all__ = ["run"]

# Rounding to the file's type must leave this share of the noise's deviation.
_LEAST_KEPT = 0.7

_log = logging.getLogger(__name__)


@settings
class PerturbJob:
    """The settings of `latentda perturb`, which `conf/perturb.yaml` composes.

    Attributes:
        ensemble: The one restart or forcing file; or a pattern for the files of one member.
        members: The number of members to make.
        noise: The noise of each variable, such as `{aicen:{std:0.1,length:0.5}}`; see
            docs/forecasts.md#members-from-one-restart.
        anomalies: Files of past ensembles or of a history. Each member gets one of their anomalies.
        variables: The variables that take the anomalies and keep the constraints. By default they are the preset's.
        output, overwrite: The folder of `mem000/`, `mem001/` and so on. It replaces another only on request.
        bounds, mesh, mask: As for `analyse`.
        seed: The root of all random streams.
    """

    _: KW_ONLY
    ensemble: Names
    members: Annotated[int, whole(2, 10**4)]
    noise: dict[str, Noise] | None = None
    anomalies: Names | None = None
    variables: Names | None = None
    output: UserPath
    overwrite: bool = False
    state: Preset
    bounds: Any = None
    mesh: Label | None = None
    mask: Label | None = None
    seed: Seed = 0


SCHEMAS = [PerturbJob]


def _anomalies(job: PerturbJob, survey: Survey, preset: Preset, scratch: Path, streams: Streams) -> NDArray | None:
    """Return a stored anomaly for each member, drawn at random from the job's files, or None if it names none."""
    if not job.anomalies:
        return None

    def choose(available: int, most: int) -> NDArray:
        return np.sort(streams.child("anomalies").generators[0].permutation(available)[:most])

    scratch.mkdir(parents=True, exist_ok=True)
    drawn = AnomalyFiles(find_files(job.anomalies), survey, preset).pool(scratch, job.members, choose=choose).read()
    if len(drawn) < job.members:
        raise InputError(f"anomalies holds {len(drawn)} samples, too few for {job.members} members")
    return drawn


def _seconds(fields: FieldFiles, survey: Survey, preset: Preset) -> NDArray:
    """Return the times of a forcing file, in seconds since the earliest."""
    dates = DatedSamples(fields.paths, survey, preset).dates
    if len(dates) < 2 or np.isnat(dates).any():
        raise InputError(f"noise with a time needs several times with dates, which {fields.paths[0]} does not hold")
    return (dates - dates.min()) / np.timedelta64(1, "s")


def _perturbation(job: PerturbJob, path: Path, scratch: Path) -> tuple[Perturbation, WriteRules]:
    """Read the source file, and check the lengths of the noise against its grid.

    Returns:
        The object that makes the members, and the rules by which they are written.
    """
    noise = job.noise or {}
    preset = job.state.overridden(bounds=job.bounds, mesh=job.mesh, mask=job.mask)
    usual = job.variables or (choose_variables(path, preset, ()) if preset.variables else [])
    if not (names := list(dict.fromkeys([*usual, *noise]))):
        raise InputError("say which variables take the anomalies: give variables=[...], or a preset such as state=cice")
    preset = restrict_preset(preset, names)
    is_forcing = any(one.time for one in noise.values())
    fields, headers = FieldFiles.open([path], names, preset, ["member", "time"] if is_forcing else ["member"])
    if len(fields) > 1 and not is_forcing:
        raise InputError(f"{path} holds {len(fields)} members already: give one")
    survey = attach_bounds(take_survey(fields, headers, preset), preset, None, NoDA(), path)
    state = survey.state
    log_state(fields, survey, "times" if is_forcing else "state")
    noise = in_grid_units(noise, state, "noise")
    for name, one in noise.items():
        if one.length is None:
            _log.info("The noise of %s has no length, so it is the same in every cell.", name)
        elif one.length < state.frame.spacing / 20:
            raise InputError(
                f"noise.{name}.length is {one.length:g}, and the cells are {state.frame.spacing:.4g} apart. Give it in "
                "their unit; a fifth of their spacing leaves the cells independent"
            )
        elif one.length > 10 * (extent := np.linalg.norm(state.frame.high - state.frame.low)) > 0:
            raise InputError(
                f"noise.{name}.length is {one.length:g}, and the domain is {extent:.4g} across. Give it in the unit "
                "of the cells' positions, or leave it out for noise that is the same everywhere"
            )
    streams = Streams.grid(job.seed).child("perturb")
    seconds = _seconds(fields, survey, preset) if is_forcing else np.zeros(1)
    anomalies = _anomalies(job, survey, preset, scratch, streams)
    writing = WriteRules({one.name: one.bounds for one in state.variables}, survey.stand_ins, preset, fields.has_ghosts)
    return Perturbation(fields, survey, noise, job.members, seconds, anomalies, streams), writing


def _as_stored(states: NDArray, state: State) -> NDArray:
    """Return states (sample, state) as they will read back from their file."""
    parts = [(one.packing, states[:, state.slices[one.name]]) for one in state.variables]
    return np.concatenate([packing.nearest(values) if packing else values for packing, values in parts], 1)


def _check_spread(job: PerturbJob, moments: dict[str, NDArray], state: State) -> None:
    """Refuse noise that the files would lack, as their packing rounds it away or as the bounds leave it no room.

    Args:
        job: The command's settings.
        moments: For each variable, the mean and the mean square of the members' departures from the source as they are
            stored, and the mean square before they were rounded.
        state: The description of the state, which gives each variable's packing.
    """
    for name in [name for name, noise in (job.noise or {}).items() if noise.std != 0 and noise.factor != 1]:
        _, stored, intended = moments[name]
        packing = state[name].packing
        if stored < _LEAST_KEPT**2 * intended:
            step = f"in steps of {abs(packing.scale):g}" if packing and packing.is_integer else "with few digits"
            raise InputError(
                f"{name} is stored {step}, which rounds its noise away: raise noise.{name}, or store it as float64"
            )
        if not stored:
            raise InputError(
                f"noise.{name} leaves every member at the source. Noise that keeps the mean cannot move a value that "
                "lies on a bound, a factor cannot move 0, and the file's type may round it away: see bounds="
            )


def run(config: DictConfig) -> None:
    """Make the members, write them, and print how they differ from the source.

    Nothing appears under the output's name until all members are complete.
    """
    job = build(PerturbJob, resolve(config))
    if not job.noise and not job.anomalies:
        raise InputError('give "noise={NAME:{std:0.1,length:5}}", or anomalies=FILES')
    sources = find_files(job.ensemble)
    if len(group_by_member(sources)) > 1:
        raise InputError(f"ensemble names {len(sources)} files of several members: give one")
    folders = [job.output / f"mem{member:03d}" for member in range(job.members)]
    outputs = Outputs(job.output, True, [folder / source.name for folder in folders for source in sources])
    outputs.check(sources, job.overwrite)
    tally = Tally()
    cut = Counter[str]()
    with outputs.staged() as stage:
        whole = sources[0] if len(sources) == 1 else join_files(sources, stage.scratch / "joined.nc")
        perturbation, writing = _perturbation(job, whole, stage.scratch)
        state = perturbation.survey.state
        sums = np.zeros((3, state.size))
        for member, folder in enumerate(folders):
            states = perturbation.member(member, tally)
            change = _as_stored(states, state) - perturbation.source
            sums += change.mean(0), np.square(change).mean(0), np.square(states - perturbation.source).mean(0)
            targets = [stage.path(folder / source.name) for source in sources]
            written = targets[0] if len(sources) == 1 else stage.scratch / "member.nc"
            cut += perturbation.write(states, written, writing)
            if len(sources) > 1:
                split_changes(whole, written, sources, targets)
                written.unlink()
        moments = {name: sums[:, part].mean(1) / job.members for name, part in state.slices.items()}
        _check_spread(job, moments, state)
    warn_of_clipping(cut)
    rows = [(name, f"{mean:.3g}", f"{square**0.5:.3g}") for name, (mean, square, _) in moments.items()]
    print_table(pd.DataFrame(rows, columns=["variable", "mean", "RMS"]), "What the members differ by from the source")
    if tally.entries:
        print_table(
            constraint_table(tally, [one.label for one in state.constraints]),
            "Constraints, in the cells of all members",
        )
    _log.info("Wrote %d members in %s", job.members, job.output)
