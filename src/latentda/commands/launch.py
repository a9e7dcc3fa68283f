"""This module hands a command line to Hydra, and turns any error into a message of a line or two.

`launch` first rewrites the arguments, mainly by adding the quotes that Hydra's grammar needs. Hydra then composes the
config and calls `_run_job` once, or once for each job of a sweep. That calls the `run` of the command's own module.

Every job runs within `keeping_private`, which protects the values that its config takes from environment variables,
and the permissions of its input files.
"""

import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.utils import env_override
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from latentda.commands.keys import help_text, recording_reads
from latentda.commands.main import import_commands
from latentda.commands.sweeps import add_search_overrides
from latentda.config.defaults import store_tunings
from latentda.config.options import (
    CALIBRATIONS,
    compose_config,
    config_folder,
    escape_key,
    list_options,
    own_hydra,
    store_preset,
)
from latentda.settings import InputError
from latentda.storage.privacy import hide_environment, hiding_environment, named_files, restrict_permissions

__all__ = ["keeping_private", "launch"]

# The keys that name a command's input files.
_INPUT_KEYS = (
    "analyses",
    "anomalies",
    "checkpoint",
    "data",
    "ensemble",
    "ensemble.initial",
    "errors.checkpoint",
    "memory",
    "mesh",
    "model.templates",
    "observations",
    "parameters",
    "vae.checkpoint",
)

# Hydra's texts of help, and its log and folders of sweeps, are slow to compose, and a single job needs none of them.
_FOR_ONE_JOB = "~hydra/help", "~hydra/hydra_help", "~hydra/output", "hydra/hydra_logging=none"
# `wandb agent` passes --key=value. Hydra's own options keep their dashes.
_DASHED_OVERRIDE = r"^--(?!config-|cfg=|package=|info=|exp(?!eriment=))([^=]+=)"
# The values of these keys are text, whatever they look like. Those of `_PATH_KEYS` are one path, and the others
# may also be a list of paths or words.
_PATH_KEYS = {
    "cache",
    "checkpoint",
    "errors.checkpoint",
    "vae.checkpoint",
    "increments",
    "memory",
    "output",
    "runs",
    "mesh",
    "hydra.run.dir",
    "hydra.sweep.dir",
}
_TEXT_KEYS = {*_PATH_KEYS, *_INPUT_KEYS, "model.command", "model.states"}
_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*["]"""
# A quote opens a text only at the start of a value, so that l'été is a name.
_TOKEN = re.compile(rf"(?<![^\[{{(,:\s])(?:{_QUOTED})|\\.|.", re.DOTALL)


def _input_files(config: DictConfig) -> Iterator[Path]:
    """Yield the input files that a config names."""
    for key in _INPUT_KEYS:
        value: Any = OmegaConf.select(config, key, throw_on_resolution_failure=False)
        yield from named_files(OmegaConf.to_container(value, resolve=True) if OmegaConf.is_list(value) else value)


@contextmanager
def _hidden_in_messages() -> Iterator[None]:
    """Hide the environment's values in every line that is logged, and in the error that ends a job."""
    make_record = logging.getLogRecordFactory()

    def make_hidden_record(*arguments: Any, **keywords: Any) -> logging.LogRecord:
        record = make_record(*arguments, **keywords)
        if (hidden := hide_environment(record.getMessage())) != record.getMessage():
            record.msg, record.args = hidden, ()
        return record

    logging.setLogRecordFactory(make_hidden_record)
    try:
        yield
    except Exception as error:
        if (hidden := hide_environment(str(error))) != str(error):
            raise InputError(hidden) from None
        raise
    finally:
        logging.setLogRecordFactory(make_record)


@contextmanager
def keeping_private(config: DictConfig) -> Iterator[None]:
    """Hide the config's `${oc.env:NAME}` values in all that a job stores and logs, while the context is open.

    The job's output files are also made as private as its input files.
    """
    hydra = HydraConfig.get()
    names = [*re.findall(r"\$\{\s*oc\.env\s*:\W*(\w+)", f"{config} {hydra.overrides.task}"), *hydra.job.env_copy]
    # Every config names wandb's project, whose name is no secret and may well be a word of the config.
    private = {name: os.environ[name] for name in names if name in os.environ and name != "WANDB_PROJECT"}
    with hiding_environment(private), _hidden_in_messages():
        output = OmegaConf.select(config, "output", throw_on_resolution_failure=False) or hydra.runtime.output_dir
        with restrict_permissions(_input_files(config), Path(str(output)).expanduser()):
            yield


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each of the library's warnings once, as a line of the log."""
    shown = set()
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *details: Any) -> None:
        if category is not RuntimeWarning:
            usual(message, category, *details)
        elif str(message) not in shown:
            shown.add(str(message))
            logging.getLogger("latentda").warning("warning: %s", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _split_values(text: str) -> list[str] | None:
    """Return the parts between the commas that lie outside all brackets and quotes, or None if those do not pair."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if depth < 0:
            return None
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return None if depth else parts


def _is_readable(value: str) -> bool:
    """Tell whether Hydra's override grammar accepts a value without further quotes."""
    if re.fullmatch(r"[\w./+-]*", value, re.ASCII):  # This spares most command lines the parser's time.
        return True
    try:
        return bool(OverridesParser.create().parse_override(f"_={value}"))
    except HydraException:
        return False


def _quote(text: str) -> str:
    """Return text in single quotes, with its own quotes and the backslashes before them escaped for Hydra."""
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + "\\'" * len(found[2]), text) + "'"


def _quote_value(value: str, is_text: bool) -> str:
    """Quote the parts of a value that Hydra's grammar rejects, such as accents, `=` and brackets within a name.

    With `is_text` all plain parts but a dictionary's are quoted, as Hydra would take `1.10` for the number 1.1.
    """
    if re.fullmatch(f"{_QUOTED}|", value) or (not is_text and _is_readable(value)):
        return value
    items = [item.strip() for item in _split_values(value[1:-1]) or ()]
    if value[0] + value[-1] == "[]" and items:
        return "[" + ",".join(_quote_value(item, is_text and "\\" not in item) for item in items) + "]"
    if value[0] + value[-1] == "{}" and items and all(":" in item or not item for item in items):
        pairs = [item.split(":", 1) for item in items if item]
        return "{" + ",".join(f"{escape_key(key)}:{_quote_value(own.strip(), False)}" for key, own in pairs) + "}"
    return _quote(value)


def _quote_override(argument: str, multirun: bool) -> str:
    """Return `key=value` with Hydra's quotes wherever it needs them, so that the user needs only the shell's.

    Args:
        argument: One argument of the command line.
        multirun: Whether the command is a sweep, in which commas separate the values of different jobs.
    """
    key, _, value = argument.partition("=")
    name = key.lstrip("+")
    if key.startswith("-") or (multirun and re.fullmatch(r"(choice|sort|shuffle)\(.*\)", value)) or not value:
        return argument
    is_text = name in _TEXT_KEYS
    is_one = is_text and (not multirun or name.startswith("hydra."))
    values = []
    for one in [value] if is_one else _split_values(value) or [value]:
        path = os.path.expanduser(one)  # noqa: PTH111 (Path would drop a final slash)
        if not is_text or one == "null":
            values.append(_quote_value(one, is_text=False))
        elif one.startswith(("[", "{")) and (name in _PATH_KEYS or os.path.lexists(one)):
            values.append(_quote(one))
        else:
            values.append(_quote_value(path, is_text=True))
    return f"{key}={','.join(values)}"


def _drop_filter_keys(arguments: list[str]) -> list[str]:
    """Drop the keys of the filter and of the errors if the last filter chosen is `no_da`, and warn of them.

    A user can then turn any job into its free run by adding `filter=no_da` alone.
    """
    choices = [argument for argument in arguments if argument.startswith("filter=")]
    unused = [argument for argument in arguments if argument.startswith(("filter.", "errors=", "errors."))]
    if choices[-1:] != ["filter=no_da"] or not unused:
        return arguments
    print(f"warning: {', '.join(one.partition('=')[0] for one in unused)} has no effect with filter=no_da")
    return [argument for argument in arguments if argument not in unused]


def _rewrite_preset(argument: str) -> str:
    """Rewrite an argument that gives or extends a preset, so that Hydra accepts it.

    `state=FILE.yaml` registers that file as an option of the group `state`. A key within one of the preset's
    dictionaries, such as `state.bounds.x=...`, gets the prefix `++`, with which Hydra may add it.
    """
    key, _, value = argument.partition("=")
    if key != "state" or not value.endswith((".yaml", ".yml")):
        return re.sub(r"^(state\.(quantities|units|bounds|types|missing|standard_names|points)[.=])", r"++\1", argument)
    try:
        return f"state={store_preset(value)}"
    except InputError as error:
        sys.exit(f"error: {error}")


def _objective(key: str | None, folder: Path) -> float:
    """Return the objective of the finished job in a folder. If its metrics lack the key, exit and so end the sweep."""
    from latentda.storage.folder import JobFolder
    from latentda.storage.results import load_metrics
    from latentda.verification.summary import read_objective

    metrics = load_metrics(JobFolder(folder).metrics)
    try:
        return read_objective(metrics, key).value
    except InputError as error:
        sys.exit(f"error: {error}\nThe job itself has finished, and is kept in {folder}.")


def _run_job(config: DictConfig) -> float | None:
    """Run a job and return its objective, if it has one. The launcher may call this on another machine."""
    runtime = HydraConfig.get()
    logging.getLogger("latentda").setLevel(logging.INFO)
    if runtime.runtime.cwd not in sys.path:  # A user's YAML may name modules in the working directory.
        sys.path.append(runtime.runtime.cwd)
    command = import_commands(runtime.job.name)
    try:
        with _plain_warnings(), keeping_private(config), recording_reads(config, command.SCHEMAS):
            command.run(config)
        if runtime.job.name in ("cycle", "calibrate"):
            return _objective(config.get("objective"), Path(runtime.runtime.output_dir))
        return None
    finally:
        if runtime.runtime.output_dir != runtime.runtime.cwd:
            with suppress(OSError):  # Hydra made the folder; it goes again if nothing was put in it.
                Path(runtime.runtime.output_dir).rmdir()


def _run_job_or_exit(config: DictConfig) -> float | None:
    """Run a job, and exit with a short message if it is a single job that fails on its input or its files.

    In a sweep the error is raised instead, so that Hydra adds the failed job's overrides to it.
    """
    try:
        return _run_job(config)
    except (InputError, OSError) as error:
        if HydraConfig.get().mode == RunMode.RUN:
            sys.exit(f"error: {error}")
        raise


def _allowed_keys(command: str, arguments: list[str], key: str) -> str:
    """List the valid keys at the level of a misspelt `key`, under the options that the command line chose."""
    groups = {path.name for path in config_folder().iterdir() if path.is_dir()}
    choices = [argument.split(",")[0] for argument in arguments if argument.partition("=")[0] in groups]
    try:
        node = OmegaConf.to_container(compose_config(command, choices))
    except HydraException:
        node = OmegaConf.to_container(compose_config(command, []))
    known = ""
    for part in key.split("."):
        if not isinstance(node, dict) or not isinstance(node.get(part), dict):
            break
        node = node[part]
        known = f"{known}{part}."
    return ", ".join(f"{known}{name!s}" for name in node or () if name != "_target_")


def _explain(error: Exception, command: str, arguments: list[str]) -> str:
    """Return a short message for an error that the user can mend. Raise any other error again."""
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"{group}={choice} does not exist; choose from {', '.join(error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}: write key=value, and quote odd values as \"key='value'\""
    if unknown := re.match(r"Could not override '([^']+)'", first_line):
        return f"unknown key {unknown[1]}; the keys here are {_allowed_keys(command, arguments, unknown[1])}"
    if first_line.startswith("Config group override must be"):
        return f"a config group takes the name of an option, and no number; `latentda {command} --help` lists them"
    if isinstance(error, MemoryError) or "can't allocate memory" in first_line:
        return "out of memory: use fewer replicates, members, steps or cells"
    if first_line.startswith("No trials are completed"):
        return "every trial of the search failed, for the reasons above"
    if isinstance(error, InputError | OSError):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        return " ".join(line.strip() for line in str(error).strip().splitlines()[:2])
    raise error


def _show_help(command: str, arguments: list[str]) -> None:
    """Print a command's help, for the config that the other arguments compose."""
    overrides = [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    config: Any = OmegaConf.to_container(compose_config(command, overrides, return_hydra_config=True))
    print(help_text(command, config, import_commands(command).SCHEMAS))


def _start(command: str, arguments: list[str]) -> None:
    """Let Hydra compose the config and run its jobs. Errors are raised to the caller, and not printed by Hydra."""
    task = _run_job if os.environ.get("HYDRA_FULL_ERROR") == "1" else _run_job_or_exit
    if command == "analyse" and not any(re.match(r"-|[+~]*hydra[./](?!run\.dir=)", one) for one in arguments):
        # `hydra.main` composes the config twice, first to see whether it asks for a sweep. That costs a tenth of the
        # time of a small analysis, and these arguments cannot ask for one.
        with own_hydra() as runner:
            runner.run(command, task, [*_FOR_ONE_JOB, *arguments])
    else:
        sys.argv = [f"latentda {command}", *arguments]
        with env_override({"HYDRA_FULL_ERROR": "1"}):
            hydra.main(str(config_folder()), command, version_base="1.3")(task)()


def _check_experiment(command: str, arguments: list[str]) -> None:
    """Exit if the experiment belongs to the other of `cycle` and `calibrate`, which share the group `experiment`."""
    for argument in [argument for argument in arguments if argument.startswith("experiment=")]:
        for name in argument.partition("=")[2].split(","):
            wanted = "calibrate" if name in CALIBRATIONS else "cycle"
            if wanted != command and name in list_options("experiment"):
                sys.exit(f"error: experiment={name} is for `latentda {wanted}`")


def launch(command: str, arguments: list[str]) -> None:
    """Run a command under Hydra, or print its help.

    An error in the input ends the program with a short message. HYDRA_FULL_ERROR=1 in the environment shows the
    traceback instead.

    Args:
        command: The command's name. Its code is the function `run` of `latentda.commands.<command>`.
        arguments: The rest of the command line.
    """
    arguments = _drop_filter_keys([re.sub(_DASHED_OVERRIDE, r"\1", argument) for argument in arguments])
    multirun = not {"-m", "--multirun"}.isdisjoint(arguments)
    if any(argument.startswith("--exp") for argument in arguments):
        sys.exit("error: --experimental-rerun loads a pickle, which can run code; repeat the command to resume")
    if any(re.match(r"sweep=|(filter|experiment)=.*,", argument) for argument in arguments):
        # Hydra first tries a sweep's overrides on the default filter, which may lack the key. The schema checks it.
        arguments = [re.sub(r"^filter\.", "++filter.", argument) for argument in arguments]
    arguments = add_search_overrides([_quote_override(_rewrite_preset(argument), multirun) for argument in arguments])
    if command in ("cycle", "calibrate"):
        _check_experiment(command, arguments)
        store_tunings()
    try:
        (_start if {"-h", "--help"}.isdisjoint(arguments) else _show_help)(command, arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        sys.exit(f"error: {_explain(error, command, arguments)}")
