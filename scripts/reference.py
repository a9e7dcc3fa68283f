"""Write docs/reference.md, docs/api.md, and the files of conf/ that hold only defaults, from the schemas.

A key's type, default and meaning stand in its settings class. `--help` prints the rows of that page.
"""

import inspect
import re
from collections.abc import Iterator
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_type_hints

import yaml

import latentda as da
from latentda.analysis.error_choice import ErrorChoice
from latentda.analysis.request import AnalysisSettings, SharedSettings
from latentda.analysis.tiles import Tiling
from latentda.analysis.workers import Parallel
from latentda.commands.analyse import AnalyseJob
from latentda.commands.calibrate import CalibrateJob
from latentda.commands.cycle import CycleJob
from latentda.commands.dashboard import DashboardJob
from latentda.commands.external import ExternalJob
from latentda.commands.perturb import PerturbJob
from latentda.commands.records import Trainer
from latentda.commands.report import ReportJob
from latentda.commands.tracking import Tracking
from latentda.commands.train import TrainJob
from latentda.cycling.calendar import Calendar
from latentda.cycling.products import ProductSettings
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.perturbing import Noise
from latentda.ensemble.priors import Prior
from latentda.fits import Computing
from latentda.observations.readers.options import ReadingOptions

ROOT = Path(__file__).parents[1]
NOTICE = "`python scripts/reference.py` writes this from the settings classes."
GROUPS = {
    "experiment": "A model with its observations and sizes. `observed` takes real observations, and `external` your "
    "executable; see docs/external.md. `aquifer` and `calibration` are for `calibrate`.",
    "filter": "Most people need `letkf`, `logit_letkf`, `enoi` or `hybrid`; see docs/filters.md.",
    "errors": "The observations' errors: `robust` weights on outliers, their `stated` mean and variance alone, their "
    "stated `density`, `huber` weights on every row, or `learn` them; see docs/errors.md.",
    "model": "Set by the experiment. `function` is your own; see docs/own-model.md.",
    "observation": "What a twin observes, and with what kind of error.",
    "vae": "How the first VAE is trained. Set by the experiment.",
    "state": "What a model's files do not say of themselves. `state=my_model.yaml` takes your own file.",
    "network": "What to train: a VAE of whole states (`auto`), of one `cell`, of observation `errors`, or of each "
    "forecast's `anomaly`.",
    "parallel": "Where tiles and members run: in this process, on `local` Dask workers, or on a `cluster`.",
    "logger": "Where metrics go; `logger=[wandb,csv]` takes both. wandb is offline unless you ask.",
    "budget": "For `sweep=members`: an ensemble size, with each filter's settings for it.",
    "search": "With `-m`, let Optuna choose the jobs that improve the `objective`; see docs/sweeps.md.",
    "sweep": "A ready-made grid of jobs; see docs/sweeps.md.",
}
# Each chapter's sections, each of some schemas under their prefixes. A title that names commands is only for those.
CHAPTERS: dict[str, dict[str, list[tuple[str, Any]]]] = {
    "analyse": {"": [("", AnalyseJob)]},
    "cycle": {
        "": [("", CycleJob), ("time.", Calendar)],
        "Parameters, forecasts and the smoother": [("", ProductSettings)],
        "Cycling an executable": [("", ExternalJob)],
    },
    "calibrate": {"": [("", CalibrateJob), ("vae.", da.ExampleVAE)], "A parameter's prior": [("NAME.", Prior)]},
    "cycle and calibrate": {"Your executable": [("model.", da.ExternalModel)], "The loop": [("trainer.", Trainer)]},
    "perturb": {"": [("", PerturbJob), ("noise.NAME.", Noise)]},
    "train": {"": [("", TrainJob)]},
    "report": {"": [("", ReportJob)]},
    "dashboard": {"": [("", DashboardJob)]},
    "analyse, cycle and calibrate": {
        "Every analysis": [("", SharedSettings), ("quality.", da.QualityControl)],
        "Analysing files": [("", AnalysisSettings), ("tiles.", Tiling), ("parallel.", Parallel)],
        "Reading observations": [("observed.", ReadingOptions)],
        "The paper's procedure": [("procedure.", get_type_hints(CycleJob)["procedure"])],
    },
    "Several commands": {
        "The state": [("state.", Preset)],
        "Observation errors": [("errors.", ErrorChoice)],
        "Running": [("trainer.", Computing), ("logger.", Tracking)],
    },
}
# The classes that a `_target_` names, by where they usually stand.
CLASSES = {
    "filter": "ETKF LatentResampling ParticleFilter ExactFilter",
    "filter.localisation": "Localisation",
    "filter.state_map": "VAEMap CellMap",
    "filter.innovation_map": "SampledInnovations SecondVAE",
    "filter.extra": "Anomalies",
    "filter.extra.run": "ArchiveRun",
    "model": "FunctionModel Emulator Circle Lorenz63 Lorenz96 Kolmogorov SeaIce Aquifer",
    "observation": "Observing",
    "vae": "Climatology",
    "a network": "Perceptron Convolution CellNetwork AnomalyNetwork",
    "a fit": "Schedule",
}
# The files of defaults, each with its schema and the keys that stand elsewhere.
DEFAULTS = {
    "observed": (SharedSettings, {"errors", "state"}),
    "files": (AnalysisSettings, {"filter", "parallel", *(one.name for one in fields(SharedSettings))}),
    "errors/robust": (ErrorChoice, set()),
    "state/none": (Preset, {"kcatbound", "mask", "mesh"}),
    "model/external": (da.ExternalModel, set()),
    "trainer/default": (Computing, set()),
}


def meanings(schema: type) -> Iterator[tuple[list[str], str]]:
    """The entries under "Attributes:" in a class's own docstring, each as its names and its text."""
    listed = inspect.cleandoc(schema.__doc__ or "").partition("Attributes:\n")[2]
    for entry in re.split(r"\n    (?=\S)", f"\n{listed}")[1:]:
        names, _, text = " ".join(entry.split()).partition(": ")
        yield names.split(", "), text


def linked(text: str) -> str:
    """For a config, and with pages of the manual as links."""
    text = re.sub(r"\bNone\b", "null", text).replace("|", r"\|")
    return re.sub(r"docs/(([\w-]+)\.md(#[\w-]+)?)", r"[\2](\1)", text)


def plain(value: Any) -> Any:
    if value is MISSING:
        return "???"
    if is_dataclass(value):
        return {one.name: plain(getattr(value, one.name)) for one in fields(value)}
    return list(value) if isinstance(value, tuple) else value


def rows(prefix: str, schema: Any, bases: tuple[type, ...] = ()) -> Iterator[str]:
    """Those of a schema, and then of the nodes within it that stand nowhere else."""
    known = {one.name for one in fields(schema)}
    for names, text in (entry for one in (schema, *bases) for entry in meanings(one)):
        if known.issuperset(names):
            yield f"| {', '.join(f'`{prefix}{name}`' for name in names)} | {linked(text)} |"
    listed = [one for chapter in CHAPTERS.values() for parts in chapter.values() for _, one in parts]
    for one in fields(schema):
        for inner in get_args(one.type) if isinstance(one.type, UnionType) else [one.type]:
            if is_dataclass(inner) and inner.__module__ == schema.__module__ and inner not in listed:
                yield from rows(f"{prefix}{one.name}.", inner)


def table(title: str, lines: list[str]) -> list[str]:
    return [*([f"### {title}", ""] if title else []), "| key | meaning |", "| --- | --- |", *lines, ""]


def page() -> str:
    lines = ["# Every config key", ""]
    lines += ["`latentda COMMAND --help` prints the rows of this page that apply, with their defaults."]
    lines += ["Put `+` before a key that your config lacks.", "", f"<!-- {NOTICE} -->", ""]
    lines += ["## Groups", "", "`group=option` picks a file of `conf/`, which sets many keys at once.", ""]
    lines += table("", [f"| `{group}=` | {linked(text)} |" for group, text in GROUPS.items()])
    for chapter, sections in CHAPTERS.items():
        lines += [f"## {chapter}", ""]
        for title, parts in sections.items():
            lines += table(title, [row for prefix, schema in parts for row in rows(prefix, schema)])
    lines += ["## Classes", "", "A node with a `_target_` takes the arguments of that [Python class](python.md)."]
    lines += ["A filter also has a `name`, for tables. `LatentLETKF` takes the keys of `ETKF`.", ""]
    for node, names in CLASSES.items():
        for name in names.split():
            schema = getattr(da, name)
            lines += table(f"`{name}`, as {node}", list(rows("", schema, schema.__mro__[1:-1])))
    return "\n".join(lines)


def api_page() -> str:
    """mkdocstrings fills it in, in the order of the table of public names."""
    lines = ["# API reference", "", "`make docs` fills this page in from the docstrings. Each name is `latentda.NAME`."]
    lines += ["", f"<!-- {NOTICE} -->"]
    table = (ROOT / "docs/python.md").read_text(encoding="utf-8").partition("| purpose | names |\n")[2]
    for row in table.partition("\n\n")[0].splitlines()[1:]:
        _, purpose, names, _ = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", row).split("|")
        lines += ["", f"## {purpose.strip()[0].upper()}{purpose.strip()[1:]}"]
        for name in re.findall(r"`([^_`]\w*)`", names):
            lines += ["", f"::: {getattr(da, name).__module__}.{name}"]
    return "\n".join(lines) + "\n"


def files() -> dict[Path, str]:
    """The text that each should hold."""
    texts = {ROOT / "docs/reference.md": page(), ROOT / "docs/api.md": api_page()}
    for name, (schema, elsewhere) in DEFAULTS.items():
        values = {one.name: plain(one.default) for one in fields(schema) if one.name not in elsewhere}
        texts[ROOT / f"conf/{name}.yaml"] = f"# {NOTICE}\n{yaml.safe_dump(values, sort_keys=False)}"
    return texts


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
