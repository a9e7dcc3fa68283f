"""This module tells the user about a command's keys: what each means, and which had no effect.

`help_text` writes the text of `latentda COMMAND --help`. A key's meaning comes from the "Attributes:" in the
docstring of its settings class.

`recording_reads` records which keys a job reads. A key reaches the code as an attribute of a settings object, and
may be copied from one such object to another. So a key counts as read once the job takes an attribute of that name,
with that value, from any of them. In doubt it counts as read, so that a warning can be trusted.
"""

import shutil
import sys
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from latentda.config.options import CALIBRATIONS, list_options
from latentda.config.schemas import meanings, schemas_below
from latentda.settings import CLASSES, warn

__all__ = ["GROUPS", "explained_keys", "help_text", "recording_reads", "warn_of_unread"]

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
        "ensemble=forecast.nc observations=obs.csv checkpoint=covariance.ckpt output=analysis.nc",
    ],
    "fill": ["data=sst.nc variables=[SST] mask=mask output=filled.nc"],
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
        "network=covariance data=forecasts.nc analyses=analyses.nc variables=[rain] output=covariance.ckpt",
        'network=errors "data=*.diagnostics.csv" output=errors.ckpt',
        'network=anomaly "data=archive/*" variables=[ice_conc] output=anomaly.ckpt',
    ],
    "report": ["runs=outputs/paper"],
    "dashboard": ["entity=my-team project=latentda"],
}
# The help and the reference explain each config group in these words.
GROUPS = {
    "experiment": "A model with its observations and sizes. `observed` takes real observations, and `external` your "
    "executable; see docs/external.md. `aquifer` and `calibration` are for `calibrate`.",
    "filter": "On your own data, `auto` chooses between the LETKF and a fitted covariance; see docs/filters.md.",
    "errors": "The observations' errors: `robust` weights on outliers, their `stated` mean and variance alone, their "
    "stated `density`, `huber` weights on every row, or `learn` them; see docs/errors.md.",
    "model": "Set by the experiment. `function` is your own; see docs/own-model.md.",
    "observation": "What a twin observes, and with what kind of error.",
    "vae": "How the first VAE is trained. Set by the experiment.",
    "state": "What a model's files do not say of themselves. `state=my_model.yaml` takes your own file.",
    "network": "What to train: the fields of a forecast's error `covariance`; or a VAE of whole states (`auto`), of "
    "one `cell`, of observation `errors`, or of each forecast's `anomaly`.",
    "parallel": "Where tiles and members run: in this process, on `local` Dask workers, or on a `cluster`.",
    "logger": "Where metrics go; `logger=[wandb,csv]` takes both. wandb is offline unless you ask.",
    "procedure": "Only for the paper's filters: where they depart from the paper; see "
    "docs/method.md#departures-from-the-paper.",
    "budget": "For `sweep=members`: an ensemble size, with each filter's settings for it.",
    "search": "With `-m`, let Optuna choose the jobs that improve the `objective`; see docs/sweeps.md.",
    "sweep": "A ready-made grid of jobs; see docs/sweeps.md.",
}
_LONGEST_VALUE = 40
_WIDEST = 120

# These functions only check, copy or show an object, or look for a cached property in its dictionary.
_NOT_READING = {"__post_init__", "replace", "_replace", "__repr__", "__get__"}
# Each key of the command line that has not been read, with the attributes whose reading would count: values by name.
_unread: dict[str, dict[str, Any]] = {}


def explained_keys(node: dict[str, Any], schemas: list[Any], prefix: str = "") -> Iterator[tuple[str, Any, str | None]]:
    """Yield each dotted key of a config with its value and its meaning. The meaning is None if nothing explains it.

    Args:
        node: The config, or a node within it.
        schemas: The settings classes that describe this node. If several explain a key, the first is used.
        prefix: The node's own key, with a final dot.
    """
    entries = [entry for schema in schemas for base in schema.__mro__ for entry in meanings(base).items()]
    for name, value in node.items():
        if inner := schemas_below(schemas, name, value):
            yield from explained_keys(value, inner, f"{prefix}{name}.")
        elif not name.startswith("_") and prefix + name != "filter.name":
            yield prefix + name, value, next((text for names, text in entries if name in names), GROUPS.get(name))


def _setting(key: str, value: Any) -> str:
    """Return `key=value` as the help shows it. A value that is long or is an interpolation is left out."""
    if value == "???":
        return f"{key} (required)"
    text = yaml.safe_dump([value], default_flow_style=True, width=10**6).strip()[1:-1]
    return key if len(text) > _LONGEST_VALUE or "${" in text else f"{key}={text}"


def _options(command: str, group: str, chosen: str | None) -> str:
    """List those options of a group that suit the command, with the chosen one in brackets."""
    names = list_options(group)
    if group == "experiment":
        names = [name for name in names if (name in CALIBRATIONS) == (command == "calibrate")]
    elif group == "filter" and command != "cycle":
        names.remove("exact")  # It needs a model.
    return f"{group}=" + ", ".join(f"[{name}]" if name == chosen else name for name in names)


def help_text(command: str, config: dict[str, Any], schemas: list[Any]) -> str:
    """Return the text of a command's help, wrapped to the terminal's width.

    Args:
        command: The command's name.
        config: Its composed config as plain values, with Hydra's own node. That node is removed from it.
        schemas: The settings classes of the config's top-level keys.
    """
    width = min(_WIDEST, shutil.get_terminal_size().columns)
    choices = config.pop("hydra")["runtime"]["choices"]
    # Each top-level node is a section, in which the keys of one meaning stand together.
    sections: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for group in filter(choices.__contains__, GROUPS):
        sections["Groups"][GROUPS[group]].append(_options(command, group, choices[group]))
    for key, value, meaning in sorted(
        explained_keys(config, schemas), key=lambda one: ("." in one[0], one[1] != "???")
    ):
        sections[key.partition(".")[0] if "." in key else command][meaning or ""].append(_setting(key, value))

    def wrapped(text: str, indent: int) -> str:
        return textwrap.indent(textwrap.fill(text, width - indent, break_on_hyphens=False), " " * indent)

    lines = [f"usage: latentda {command} [group=option ...] [key=value ...]", "", "Examples"]
    lines += [f"  latentda {command} {example}" for example in EXAMPLES[command]]
    lines += ["", "Other options bring other keys: add them before --help. -m sweeps over comma-separated values."]
    for title, rows in sections.items():
        lines += ["", title]
        for meaning, keys in rows.items():
            lines += [wrapped("  ".join(keys), 2), wrapped(meaning.replace("`", ""), 6)]
    return "\n".join(lines)


def _may_be(given: Any, found: Any) -> bool:
    """Tell whether an attribute's value, `found`, may have come from the value that the user has `given`.

    Only numbers are sure to pass their checks unchanged, so only a number can be ruled out.
    """
    return not (isinstance(given, Real) and isinstance(found, Real | None)) or given == found


def _read_attribute(owner: Any, name: str) -> Any:
    """Return an attribute of a settings object as `__getattribute__` would, and mark the keys that match it as read.

    A pickle or a fingerprint takes the whole object, and so reads all its keys.
    """
    value = object.__getattribute__(owner, name)
    found = object.__getattribute__(owner, "__dict__") if name in ("__dict__", "__reduce_ex__") else {name: value}
    for key, wanted in list(_unread.items()):
        if any(_may_be(wanted[one], found[one]) for one in found if one in wanted):
            caller = sys._getframe(1)
            if caller.f_code.co_name not in _NOT_READING or id(owner) not in map(id, caller.f_locals.values()):
                _unread.pop(key, None)
    return value


@contextmanager
def recording_reads(config: DictConfig, schemas: list[Any]) -> Iterator[None]:
    """Watch the keys of the command line while a job runs. Only the classes that have such a key are slowed down.

    Args:
        config: The job's config.
        schemas: The settings classes of its top-level keys.
    """
    as_written: Any = OmegaConf.to_container(config)
    leaves = list(explained_keys(as_written, schemas))
    _unread.clear()
    for override in HydraConfig.get().overrides.task:
        given = override.partition("=")[0].lstrip("+")
        # A key may be a whole node, lie within a value, or reach other keys by interpolation.
        wanted = {
            key.rpartition(".")[2]: value
            for key, value, _ in leaves
            if f"{key}.".startswith(f"{given}.") or given.startswith(f"{key}.") or "${" + given in str(value)
        }
        if wanted and given != "objective":  # The launcher reads that one, after the job.
            _unread[given] = wanted
    names = {name for wanted in _unread.values() for name in wanted}
    watched = [one for one in CLASSES if one.__module__.startswith("latentda.") and names & {*one.__dataclass_fields__}]
    for one in watched:
        one.__getattribute__ = _read_attribute
    try:
        yield
    finally:
        for one in watched:
            del one.__getattribute__


def warn_of_unread() -> None:
    """Warn of the command line's keys that the job has not read. A command calls this once it has done its work."""
    if _unread:
        warn(f"{', '.join(_unread)} has no effect, as this job did not read it: other settings leave it unused")
