"""`latentda analyse`: one analysis, from files to files."""

import logging
import shutil
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from latentda.commands.building import Running, build, resolve
from latentda.cycling.once import analyse_once
from latentda.filters.base import Filter
from latentda.filters.etkf import ETKF
from latentda.io.ensembles import posterior_paths, read_prior, write_posterior
from latentda.io.fields import MEMBER_DIMS, Fields, find_files
from latentda.io.layout import Layout, parse_bounds
from latentda.io.placing import Placed, observed_variables, place
from latentda.io.table import read_table
from latentda.report.innovations import innovation_table
from latentda.report.tables import print_table
from latentda.settings import InputError, Label, Names, Seed, settings
from latentda.storage.files import atomic, check_outputs

__all__ = ["run"]

_log = logging.getLogger(__name__)
_UNCHANGED = "%s has no usable row, so the posterior is the prior."


@settings
class _AnalyseJob:
    """The schema of `conf/analyse.yaml`."""

    ensemble: Names
    observations: Path
    checkpoint: Path | None
    output: Path
    overwrite: bool
    variables: Names | None
    clip: Any
    encoding: Label | None
    map: bool
    seed: Seed
    filter: Filter
    procedure: Any
    trainer: Running


def _prepare_filter(job: _AnalyseJob) -> tuple[Filter, Layout | None]:
    """The filter with its VAE, and the layout that the VAE expects."""
    if not job.filter.wanted_vae():
        if job.checkpoint is not None:
            _log.warning("This filter does not use the checkpoint; filter=latent_letkf does.")
        return job.filter, None
    if job.checkpoint is None:
        raise InputError("this filter needs checkpoint=FILE, from `latentda train`")
    from latentda.storage.checkpoints import load_checkpoint

    vae, plain = load_checkpoint(job.checkpoint)
    if plain is None:
        raise InputError(f"{job.checkpoint} carries no grid: make the checkpoint with `latentda train`")
    layout = Layout.from_plain(plain)
    if job.clip is not None or job.variables not in (None, layout.variables):
        raise InputError(
            f"leave clip and variables unset: {job.checkpoint} fixes the bounds of {', '.join(layout.variables)}"
        )
    return job.filter.with_vae(vae), layout


def _report_rows(placed: Placed, job: _AnalyseJob) -> None:
    used, skipped = len(placed.cell), sum(map(len, placed.skipped.values()))
    _log.info("%s: %d observations used, %d skipped.", job.observations, used, skipped)
    for reason, lines in placed.skipped.items():
        if lines:
            _log.info(
                "  %d %s (rows %s%s)", len(lines), reason, ", ".join(map(str, lines[:8])), ", …" * (len(lines) > 8)
            )
    if not used:
        _log.warning(_UNCHANGED, job.observations)
    elif placed.observation.error.mean.any() and isinstance(job.filter, ETKF) and not job.filter.debias:
        _log.warning("Skewed errors are biased, and this filter ignores that: add filter.debias=true.")


def run(config: DictConfig) -> None:
    """Read, check, analyse and write."""
    started = time.monotonic()
    if "model" in config.filter:
        raise InputError(
            f"filter={config.filter.name} needs a model; choose from etkf, letkf, logit_letkf, latent_letkf"
        )
    job = build(_AnalyseJob, resolve(config))
    job.trainer.set_threads()
    sources = find_files(job.ensemble)
    targets = posterior_paths(sources, job.output)
    picture = job.output.with_name(f"{job.output.stem}.png") if len(sources) == 1 else job.output / "analysis.png"
    if picture in targets:
        raise InputError(f"output={job.output}: the map takes that name; end the posterior's in .nc")
    inputs = [*sources, job.observations, *filter(None, [job.checkpoint])]
    check_outputs([*targets, picture] if job.map else targets, inputs, job.overwrite)
    chosen, trained = _prepare_filter(job)
    table = read_table(job.observations, job.encoding)
    variables = trained.variables if trained else job.variables or observed_variables(table)
    if not variables:
        if any(table.columns["value"]):
            raise InputError(f"{job.observations} names no variable: add that column, or give variables=[...]")
        _log.warning(_UNCHANGED, job.observations)
        for source, target in zip(sources, targets, strict=True):
            with atomic(target) as temporary:
                shutil.copyfile(source, temporary)
        return
    with Fields(sources, variables, MEMBER_DIMS) as fields:
        prior, layout = read_prior(fields, trained.bounds if trained else parse_bounds(None, variables, "clip"))
        if trained:
            trained.check_matches(layout, str(sources[0]))
        else:
            layout = replace(layout, bounds=parse_bounds(job.clip, fields.variables, "clip"))
        placed, posterior = place(table, layout), prior
        _report_rows(placed, job)
        if len(placed.cell):
            bounds = layout.per_state(layout.bounds)
            posterior, _ = analyse_once(
                chosen, prior.clamp(*bounds) if trained else prior, placed.observation, job.seed
            )
            posterior = posterior.clamp(*bounds)
            print_table(
                innovation_table(layout, placed, prior, posterior), "Innovations: observation less ensemble mean"
            )
        write_posterior(fields, layout, prior, posterior, targets)
    if job.map:
        from latentda.report.analysis import draw_analysis
        from latentda.report.style import save_figure

        save_figure(draw_analysis(layout, placed, prior, posterior), picture)
    _log.info("Wrote %s in %.1f s.", job.output, time.monotonic() - started)
