"""Write docs/reference.md and docs/api.md from the schemas.

A key's type, default and meaning stand in its settings class. Hydra and `--help` read them there too.
"""

import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_type_hints

import yaml

import latentda as da
from latentda.analysis.request import AnalysisSettings, ErrorChoice, SharedSettings
from latentda.analysis.tiled import Tiling
from latentda.analysis.workers import Parallel
from latentda.commands.analyse import AnalyseJob
from latentda.commands.calibrate import CalibrateJob
from latentda.commands.cycle import CycleJob, ExternalJob
from latentda.commands.dashboard import DashboardJob
from latentda.commands.fill import FillJob
from latentda.commands.jobs import Trainer
from latentda.commands.keys import GROUPS
from latentda.commands.perturb import PerturbJob
from latentda.commands.report import ReportJob
from latentda.commands.tracking import Tracking
from latentda.commands.train import TrainJob
from latentda.config.schemas import default_values, meanings
from latentda.cycling.dates import Calendar
from latentda.cycling.products import ProductSettings
from latentda.ensemble.files.preset import Preset
from latentda.ensemble.parameters import Prior
from latentda.ensemble.perturbation import Noise
from latentda.filters.fit_settings import Computing
from latentda.observations.readers.options import ReadingOptions

ROOT = Path(__file__).parents[1]
NOTICE = "`python scripts/reference.py` writes this from the settings classes."
# Each chapter's sections, each of some schemas under their prefixes.
CHAPTERS: dict[str, dict[str, list[tuple[str, Any]]]] = {
    "analyse": {"": [("", AnalyseJob)]},
    "fill": {"": [("", FillJob)]},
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
    "filter.covariance": "FittedCovariance",
    "filter.state_map": "VAEMap CellMap",
    "filter.innovation_map": "SampledInnovations SecondVAE",
    "filter.extra": "Anomalies",
    "filter.extra.run": "ArchiveRun",
    "model": "FunctionModel Emulator Circle Lorenz63 Lorenz96 Kolmogorov SeaIce Aquifer",
    "observation": "Observing",
    "vae": "Climatology",
    "a network": "Perceptron Convolution CellNetwork AnomalyNetwork CovarianceNetwork",
    "a fit": "Schedule",
}


def linked(text: str) -> str:
    """Make a text fit for a table's cell, with pages of the manual as links."""
    return re.sub(r"docs/(([\w-]+)\.md(#[\w-]+)?)", r"[\2](\1)", text.replace("|", r"\|"))


def shown(default: Any) -> str:
    """Return a default as one would type it. That of a required key, or of a whole node, is not shown."""
    if default == "???" or (isinstance(default, dict) and default):
        return "–"
    return f"`{yaml.safe_dump([default], default_flow_style=True).strip()[1:-1]}`"


def rows(prefix: str, schema: Any, bases: tuple[type, ...] = ()) -> Iterator[str]:
    """Those of a schema, and then of the nodes within it that stand nowhere else."""
    defaults = default_values(schema, has_target=True)
    unexplained = set(defaults)
    for names, text in (entry for one in (schema, *bases) for entry in meanings(one).items()):
        if unexplained >= set(names):
            unexplained -= set(names)
            keys = ", ".join(f"`{prefix}{name}`" for name in names)
            yield f"| {keys} | {', '.join(shown(defaults[name]) for name in names)} | {linked(text)} |"
    listed = [one for chapter in CHAPTERS.values() for parts in chapter.values() for _, one in parts]
    for one in fields(schema):
        for inner in get_args(one.type) if isinstance(one.type, UnionType) else [one.type]:
            if is_dataclass(inner) and inner.__module__ == schema.__module__ and inner not in listed:
                yield from rows(f"{prefix}{one.name}.", inner)


def table(title: str, lines: list[str]) -> list[str]:
    return [*([f"### {title}", ""] if title else []), "| key | default | meaning |", "| --- | --- | --- |", *lines, ""]


def page() -> str:
    lines = ["# Every config key", ""]
    lines += ["`latentda COMMAND --help` prints the keys that apply, with the values that your options give them."]
    lines += ["A default here is that of the key's class, which an experiment or another option may replace."]
    lines += [
        "A key with none is required, or is set by an option. Put `+` before a key that your config lacks.",
        "",
        f"<!-- {NOTICE} -->",
        "",
    ]
    lines += ["## Groups", "", "`group=option` picks a file of `conf/`, which sets many keys at once.", ""]
    lines += ["| group | meaning |", "| --- | --- |"]
    lines += [*(f"| `{group}=` | {linked(text)} |" for group, text in GROUPS.items()), ""]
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
            if name in ("Result", "Filled", "Calibration"):  # Users get these, and never construct them.
                lines += ["    options: {merge_init_into_class: false}"]
            if name == "ETKF":  # Its arguments are explained in its base classes.
                lines += [
                    line for base in da.ETKF.__mro__[1:3] for line in ("", f"::: {base.__module__}.{base.__name__}")
                ]
    return "\n".join(lines) + "\n"


def files() -> dict[Path, str]:
    """The text that each should hold."""
    return {ROOT / "docs/reference.md": page(), ROOT / "docs/api.md": api_page()}


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
