"""This module is the entry point of the `latentda` program, and picks the command that the user names.

It imports nothing slow until a command runs, so that `latentda --help` answers at once.
"""

import atexit
import gc
import os
import sys
from importlib import import_module, util
from types import ModuleType

from latentda import __version__

__all__ = ["import_commands", "main"]

_COMMANDS = ("cycle", "analyse", "fill", "calibrate", "perturb", "train", "report", "dashboard")
_HELP = """\
Ensemble data assimilation in the latent space of a variational autoencoder.

usage: latentda COMMAND [key=value ...]

  cycle     run a filter through a twin experiment, real observations or your own executable
  analyse   update an ensemble of netCDF files, or one forecast, with observations
  fill      close the gaps in a series of images
  calibrate fit a model's parameters to observations
  perturb   make members from one restart or one forcing file
  train     fit a network to a history of fields, to past forecasts' errors, or to past innovations
  report    turn a folder of finished jobs into figures, tables and a page
  dashboard save a wandb workspace for the paper's experiments

examples:
  latentda cycle experiment=nongaussian
  latentda cycle experiment=lorenz96 observation.skewness=-12 errors=learn
  latentda analyse ensemble=prior.nc observations=obs.csv output=posterior.nc
  latentda calibrate experiment=aquifer
  latentda train data=history.nc variables=[ice_conc] bounds=[0,1] output=ice.ckpt
  latentda report runs=outputs

`latentda COMMAND --help` explains a command's settings, and `latentda --version` the release."""


def _defer_numpy_tools() -> None:
    """Make some parts of NumPy load on first use, as SciPy would import them only to copy their names."""
    numpy = import_module("numpy")
    for name in ("numpy.f2py", "numpy.testing", "numpy.polynomial", "numpy.ctypeslib"):
        if name not in sys.modules and (spec := util.find_spec(name)) and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[name] = module = util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name.partition(".")[2], module)


def import_commands(*names: str) -> ModuleType:
    """Import the named modules of this package with the garbage collector paused, and return the last of them.

    The libraries make up to a million objects that live until the program ends. They are frozen, because searching them
    for garbage, now and at exit, would cost a second.
    """
    atexit.register(gc.freeze)
    gc.disable()
    try:
        _defer_numpy_tools()
        return [import_module(f"latentda.commands.{name}") for name in names][-1]
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: list[str] | None = None) -> None:
    """Run the command that the arguments name. By default they are those of the program's command line."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"latentda {__version__}" if command == "--version" else _HELP)
    elif command in _COMMANDS:
        # pydantic's search for plugins takes 3% of a small analysis. Other commands start models, which would inherit
        # the variable.
        if command == "analyse":
            os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
        import_commands(command, "launch").launch(command, rest)
    else:
        sys.exit(f"error: unknown command {command!r}; choose from {', '.join(_COMMANDS)}")
