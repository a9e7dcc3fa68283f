"""`latentda COMMAND --help`: examples, and the command's own groups and keys as the reference page explains them."""

import re
import shutil
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from latentda.config.folder import CALIBRATIONS

__all__ = ["EXAMPLES", "explained_keys", "help_text", "reference_rows"]

EXAMPLES = {
    "cycle": [
        "experiment=nongaussian",
        "experiment=lorenz96 observation.skewness=-12 errors=learn",
        "experiment=kolmogorov filter=latent_enoi",
        "-m sweep=skewness hydra/launcher=joblib hydra.sweep.dir=outputs/skewness",
        "-m search=optuna experiment=lorenz63 objective=rmse.analysis.state",
        "experiment=external --help",
    ],
    "analyse": [
        "ensemble=prior.nc observations=obs.csv output=posterior.nc",
        "ensemble=prior.nc observations=obs.csv dry_run=true",
        'state=cice "ensemble=mem*/iced.nc" mesh=grid.nc observations=obs.csv output=posterior',
        'ensemble=forecast.nc filter=enoi "anomalies=history/*.nc" observations=obs.csv output=posterior.nc',
    ],
    "calibrate": [
        "experiment=aquifer",
        "\"model.command=[./run.sh,'{drag}','{output}']\" parameters=parameters.yaml observations=obs.csv",
    ],
    "perturb": [
        'ensemble=iced.nc state=cice mesh=grid.nc members=12 "noise={aicen:{std:0.1,length:0.5}}" output=members',
        'ensemble=wind.nc members=12 "noise={u10:{std:2,length:3,time:1d}}" output=forcing',
    ],
    "train": [
        "data=history.nc variables=[ice_conc] bounds=[0,1] output=ice.ckpt",
        'network=errors "data=*.diagnostics.csv" output=errors.ckpt',
        'network=anomaly "data=archive/*" variables=[ice_conc] output=anomaly.ckpt',
    ],
    "report": ["runs=outputs/paper"],
    "dashboard": ["entity=my-team project=latentda"],
}
# Their inner keys are the user's own names, or are explained elsewhere.
_WHOLE = {"state.bounds", "state.units", "state.quantities", "state.types", "state.coordinates", "state.create.amounts"}
_WHOLE |= {"state.points", "state.standard_names", "baselines", "filter.extra.run.filter", "filter.model"}
_NEED_A_MODEL = {"exact"}
_LONGEST_VALUE = 40
_WIDEST = 120


class Row(NamedTuple):
    """Of the reference page. A group's name ends in `=`, and a class's argument is named `Class:argument`."""

    section: str
    names: tuple[str, ...]
    meaning: str


def _page() -> Path:
    """Inside the package when it is installed from a wheel, else in the checkout."""
    package = Path(__file__).resolve().parents[1]
    return (
        package / "reference.md" if (package / "reference.md").is_file() else package.parents[1] / "docs/reference.md"
    )


def reference_rows(command: str) -> Iterator[Row]:
    """A chapter whose title names commands applies only to those."""
    applies = True
    section = ""
    for line in _page().read_text(encoding="utf-8").splitlines():
        if line.startswith("## "):
            named = set(re.findall(r"\w+", line)) & EXAMPLES.keys()
            applies = not named or command in named
        if line.startswith("#"):
            section = line.lstrip("# ")
        elif applies and (cells := re.fullmatch(r"\| (`.*?) \| (.*) \|", line)):
            kind = "".join(f"{name}:" for name in re.findall(r"`(\w+)`", section))
            meaning = re.sub(r"\[[^]]*\]\(([^)#]*)[^)]*\)", r"docs/\1", cells[2]).replace("`", "").replace(r"\|", "|")
            names = tuple(kind + name for name in re.findall(r"`(.*?)`", cells[1]))
            yield Row(section.replace("`", ""), names, meaning)


def explained_keys(node: dict[str, Any], rows: list[Row], prefix: str = "") -> Iterator[tuple[str, Any, Row | None]]:
    """Each key of a config, with its value and its row."""
    kind = str(node.get("_target_")).removeprefix("latentda.")
    for name, value in node.items():
        key = f"{prefix}{name}"
        if isinstance(value, dict) and key not in _WHOLE:
            yield from explained_keys(value, rows, f"{key}.")
        elif name not in ("_target_", "_partial_") and key != "filter.name":
            names = key, f"{kind}:{name}", f"{kind.replace('LatentLETKF', 'ETKF')}:{name}"
            yield key, value, next((row for one in names for row in rows if one in row.names), None)


def _setting(key: str, value: Any) -> str:
    if value == "???":
        return f"{key} (required)"
    text = yaml.safe_dump([value], default_flow_style=True, width=10**6).strip()[1:-1]
    return key if len(text) > _LONGEST_VALUE or "${" in text else f"{key}={text}"


def _options(command: str, folder: Path, chosen: str | None) -> str:
    names = sorted(path.stem for path in folder.glob("*.yaml") if command == "cycle" or path.stem not in _NEED_A_MODEL)
    if folder.name == "experiment":
        names = [name for name in names if (name in CALIBRATIONS) == (command == "calibrate")]
    return f"{folder.name}=" + ", ".join(f"[{name}]" if name == chosen else name for name in names)


def help_text(command: str, config: dict[str, Any], choices: dict[str, str | None], folder: Path) -> str:
    """For a composed config, and the options that it took from the groups in `folder`."""
    width = min(_WIDEST, shutil.get_terminal_size().columns)
    rows = list(reference_rows(command))
    keys = list(explained_keys(config, rows))

    def wrapped(text: str, indent: int) -> str:
        return textwrap.indent(textwrap.fill(text, width - indent, break_on_hyphens=False), " " * indent)

    lines = [f"usage: latentda {command} [group=option ...] [key=value ...]", "", "Examples"]
    lines += [f"  latentda {command} {example}" for example in EXAMPLES[command]]
    lines += ["", "Other options bring other keys: add them before --help. -m sweeps over comma-separated values."]
    section = ""
    for row in rows:
        shown = [_setting(key, value) for key, value, own in keys if own is row]
        if (group := row.names[0].removesuffix("=")) != row.names[0] and group in choices:
            shown = [_options(command, folder / group, choices[group])]
        if shown:
            lines += ["", row.section] if row.section != section else []
            lines += [wrapped("  ".join(shown), 2), wrapped(row.meaning, 6)]
            section = row.section
    return "\n".join(lines)
