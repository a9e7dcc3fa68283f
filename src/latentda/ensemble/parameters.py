"""Describe a model's parameters and their priors as a state, so that a filter can estimate them.

A user gives one `Prior` for each parameter, in a YAML file or a dictionary. That of a field may be `Examples`: a
stack of whole fields, or one large image from which fields are cropped. A calibration builds `Parameters` from the
priors, draws its first members, and turns each analysed state back into the values that the model gets.
`write_parameters` hands those to an executable as a netCDF file.
"""

import logging
import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar

import netCDF4
import numpy as np
import pydantic
import xarray as xr
import yaml
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import special

from latentda.ensemble.files.preset import Preset
from latentda.ensemble.files.samples import FieldFiles
from latentda.ensemble.files.survey import take_survey
from latentda.ensemble.perturbation import SmoothNoise
from latentda.netcdf.files import add_variable, opened
from latentda.netcdf.in_memory import FileName, MemoryFile
from latentda.observations.readers.records import as_number
from latentda.observations.readers.tables import read_text
from latentda.randomness import Streams
from latentda.settings import InputError, SettingError, UserPath, number, settings, warn, whole
from latentda.state.description import State, Variable
from latentda.state.functions import as_float64
from latentda.state.grid import GEOGRAPHIC, PLANAR, axis_role
from latentda.state.lengths import Length, in_grid_units
from latentda.storage.files import atomic

__all__ = [
    "WORDS",
    "Examples",
    "Parameters",
    "Prior",
    "check_values",
    "draw_standardised_normals",
    "read_field",
    "read_priors",
    "write_parameters",
]

# A model's command has these placeholders besides the parameters' names, so no parameter may be called so.
WORDS = ("input", "output", "start", "stop", "member", "folder", "parameters")
_RESERVED = {*WORDS, "time", "iteration", "row", "x", "y"}
_KINDS = [{"mean", "std"}, {"median", "factor"}, {"low", "high"}]
_FILE_KEYS = "examples", "grid"

Finite = Annotated[float, number(-1e300, 1e300)]
Positive = Annotated[float, number(1e-300, 1e300)]

# An image with fewer cells than this many fields gets a warning, as its crops overlap too much.
_FEWEST_APART = 4

_log = logging.getLogger(__name__)

_DIMS = "layer", "y", "x"
# All members together hold at most this many values of parameters, and as many of the observed output.
MOST_VALUES = 2**28


@settings
class Prior:
    """The prior of one parameter. A filter updates a standard normal number g, from which the value follows.

    Attributes:
        mean, std: The value is mean + std · g.
        median, factor: The value is median · factor^g, so one standard deviation multiplies or divides it by the
            factor.
        low, high: The value is uniform between these. With `examples` they are its bounds, and by default the
            examples' range.
        length: Makes it a field, in which g has the correlation exp(−r² / 2 length²). It may have a unit, as in
            `2km`. Layers are independent.
        examples: Makes it a field like those of a netCDF or `.npy` file: (sample, y, x), or one large image (y, x).
        shape, grid: A field's cells: their numbers, or a netCDF file with a field like it. By default they are those
            of the `examples`, or of the job's `mesh`.
        mirror: Crops of one large image may be flipped along either axis.
    """

    mean: Finite | None = None
    std: Positive | None = None
    median: Positive | None = None
    factor: Annotated[float, number(1 + 1e-12, 1e300)] | None = None
    low: Finite | None = None
    high: Finite | None = None
    length: Length | None = None
    examples: Any = None
    shape: Annotated[list[Annotated[int, whole(1, 10**7)]], pydantic.Field(min_length=1, max_length=3)] | None = None
    grid: UserPath | None = None
    mirror: bool = True

    def __post_init__(self) -> None:
        given = {name for kind in _KINDS for name in kind if getattr(self, name) is not None}
        if self.examples is not None and (self.length or given not in (set(), {"low", "high"})):
            raise InputError("a field with examples takes no length, and no keys of a prior but low and high")
        if self.examples is None and given not in _KINDS:
            raise InputError("give {mean, std}, {median, factor} or {low, high}; or examples")
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise InputError("low must be below high")
        if (self.shape or self.grid) and not self.is_field:
            raise InputError("a field needs a length, or examples")

    @property
    def is_field(self) -> bool:
        """Whether the parameter is a field, and not a single number."""
        return self.length is not None or self.examples is not None

    def value(self, normal: NDArray) -> NDArray:
        """Turn standard normal numbers g, of any shape, into values of the parameter."""
        if self.mean is not None and self.std is not None:
            return self.mean + self.std * normal
        if self.median is not None and self.factor is not None:
            return self.median * self.factor**normal
        assert self.low is not None and self.high is not None
        return self.low + (self.high - self.low) * special.ndtr(normal)

    def plain(self) -> dict[str, Any]:
        """Return the keys that are set, as plain values for a job's record.

        `examples` and `grid` are left out, as a job is identified by what those files hold and not by their names.
        """
        own = {one.name: getattr(self, one.name) for one in fields(self) if one.name not in _FILE_KEYS}
        return {key: value for key, value in own.items() if value is not None}


class _TextLoader(yaml.SafeLoader):
    """A YAML loader that leaves every scalar as text, and refuses a repeated key.

    YAML 1.1 would read a parameter named NO as false, and 010 as 8.
    """

    yaml_implicit_resolvers: ClassVar[dict] = {"<": yaml.SafeLoader.yaml_implicit_resolvers["<"]}  # type: ignore[misc]

    def construct_mapping(self, node: Any, deep: bool = False) -> dict:
        for key, count in Counter(str(key.value) for key, _ in node.value).items():
            if count > 1:
                raise yaml.MarkedYAMLError(problem=f"{key!r:.40} is given twice", problem_mark=node.start_mark)
        return super().construct_mapping(node, deep)


def _as_typed(key: str, value: Any) -> Any:
    """Convert the text under one key of a prior to a number, a list or None, if it spells one. File names stay text."""
    if isinstance(value, list):
        return [_as_typed(key, one) for one in value]
    if value in ("", "~", "null"):
        return None
    if not isinstance(value, str) or key in _FILE_KEYS or (spelt := as_number(value)) is None:
        return value
    return int(spelt) if key == "shape" and spelt.is_integer() else spelt


def _read_yaml(path: Path) -> Any:
    """Read a YAML file of priors, keeping the names as text and converting the numbers. Tabs count as spaces."""
    try:
        content = yaml.load(read_text(path).expandtabs(), _TextLoader)
    except (OSError, yaml.YAMLError) as error:
        cause = " ".join(str(error).replace(' "<unicode string>",', "").split())
        raise InputError(f"parameters={path}: {cause}") from error
    if not isinstance(content, dict):
        return content
    return {
        name: {key: _as_typed(key, value) for key, value in prior.items()} if isinstance(prior, dict) else prior
        for name, prior in content.items()
    }


def _locate(key: str, value: Any, folder: Path) -> Any:
    """Return the value under one key of a prior. A file that does not exist as given is taken to lie in `folder`."""
    if key not in _FILE_KEYS or not isinstance(value, str | PathLike):
        return value
    path = Path(value).expanduser()
    return path if path.exists() else folder / path


def read_priors(given: Any) -> dict[str, Prior]:
    """Read and check the priors of a YAML file of `name: prior`, or of a dictionary of the same form.

    A file that a prior names is sought in the current folder, and then beside the YAML file.
    """
    folder = Path()
    if isinstance(given, str | PathLike):
        folder = Path(given).expanduser().parent
        given = _read_yaml(Path(given).expanduser())
    if not isinstance(given, Mapping) or not given:
        raise InputError("parameters must hold a prior for each name, such as drag: {median: 0.005, factor: 2}")
    priors = {}
    for name, keys in given.items():
        if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII)) or name in _RESERVED:
            raise InputError(
                f"a parameter cannot be named {name!r:.40}: keep to letters, digits and underscores, and avoid "
                f"{', '.join(sorted(_RESERVED))}"
            )
        if not isinstance(keys, Mapping):
            raise InputError(f"parameters.{name} must be a prior, such as {{mean: 1, std: 0.1}}")
        try:
            priors[name] = Prior(**{str(key): _locate(key, value, folder) for key, value in keys.items()})
        except SettingError as error:
            raise InputError(error.under(f"parameters.{name}")) from error
    return priors


def draw_standardised_normals(rng: np.random.Generator, members: int, count: int) -> NDArray:
    """Draw normal numbers (member, count) whose columns have a sample mean of exactly 0 and a deviation of exactly 1.

    If there are more members than columns, the columns are also exactly uncorrelated.
    """
    draws = rng.normal(size=(members, count))
    draws -= draws.mean(0)
    if 0 < count < members:
        left, _, right = np.linalg.svd(draws, full_matrices=False)
        draws = left @ right
    return draws / draws.std(0, ddof=1)


def _as_data_array(values: Any, name: str) -> xr.DataArray:
    """Return a bare array as a DataArray with the dimensions (sample, y, x) or (y, x). Errors call it `name`."""
    array = as_float64(values, name)
    if array.ndim not in (2, 3):
        raise InputError(f"{name} must have the shape (sample, y, x) or (y, x), not {array.shape}")
    return xr.DataArray(array, dims=("sample", "y", "x")[-array.ndim :])


def read_field(path: Path, name: str, is_grid: bool = False) -> xr.DataArray:
    """Read one field from a netCDF or `.npy` file, as float64.

    Args:
        path: The file.
        name: The parameter's name. The variable of this name is read, or else the file's only variable of the largest
            size.
        is_grid: Whether only the field's dimensions and coordinates are wanted. Then any of the largest variables will
            do, and a file that holds only coordinates gives a field of zeros.
    """
    if not path.is_file():
        raise InputError(f"parameters.{name}: {path}: no such file")
    if path.suffix == ".npy":
        try:
            return _as_data_array(np.load(path, allow_pickle=False), str(path))
        except (ValueError, EOFError) as error:
            raise InputError(f"{path} is not an array of a field: {error}") from error
    with opened(path), xr.open_dataset(path, engine="netcdf4", decode_times=False) as dataset:
        largest = max((one.size for one in dataset.data_vars.values()), default=0)
        fields = [own for own, one in dataset.data_vars.items() if one.size == largest and one.ndim]
        if largest > MOST_VALUES:
            raise InputError(f"{path} holds over {MOST_VALUES:,} values: give fewer examples")
        if is_grid and not fields and dataset.coords:
            dims = sorted(dataset.dims, key=lambda dim: str(dim).lower().startswith(("x", "lon")))
            return xr.DataArray(np.zeros([dataset.sizes[dim] for dim in dims]), dataset.coords, dims).load()
        if name not in dataset and len(fields) != 1 and not (is_grid and fields):
            raise InputError(f"{path} must hold one field, or one named {name}; it has {list(dataset.data_vars)}")
        if is_grid:  # A grid's positions are seldom marked as coordinates.
            dataset = dataset.set_coords([own for own in dataset.data_vars if _is_position(own, dataset[own].attrs)])
        return dataset[name if name in dataset else fields[0]].load().astype(np.float64)


def _is_position(name: Any, attributes: dict[str, Any]) -> bool:
    """Tell whether a variable's name or unit marks it as a horizontal coordinate."""
    return axis_role(name) in (*PLANAR, *GEOGRAPHIC) or str(attributes.get("units")).startswith("degree")


@dataclass(frozen=True)
class Examples:
    """The example fields of one parameter.

    Attributes:
        name: The parameter's name.
        fields: A stack of fields, shape (sample, y, x), or one large image, shape (y, x).
        bounds: The prior's `low` and `high`, or else the least and the greatest value of the examples.
        mirror: Whether crops of an image may be flipped along either axis.
    """

    name: str
    fields: xr.DataArray
    bounds: tuple[float, float]
    mirror: bool

    @classmethod
    def of(cls, name: str, prior: Prior) -> "Examples":
        """Read and check the examples that the prior of the parameter `name` gives, as a file or as an array."""
        fields = read_field(prior.examples, name) if isinstance(prior.examples, Path) else prior.examples
        if not isinstance(fields, xr.DataArray):
            fields = _as_data_array(fields, f"the examples of {name}")
        if fields.ndim not in (2, 3) or not np.isfinite(fields).any() or np.isinf(fields).any():
            raise InputError(f"the examples of {name} must be finite, and of the shape (sample, y, x) or (y, x)")
        least = float(fields.min())
        greatest = float(fields.max())
        if least == greatest:
            raise InputError(f"the examples of {name} are {least:g} everywhere")
        bounds = (least, greatest) if prior.low is None or prior.high is None else (prior.low, prior.high)
        if least < bounds[0] or greatest > bounds[1]:
            raise InputError(f"the examples of {name} span {least:g} to {greatest:g}, beyond its low and high")
        return cls(name, fields, bounds, prior.mirror)

    @property
    def is_image(self) -> bool:
        """Whether the examples are one large image, and not a stack of fields."""
        return self.fields.ndim == 2

    def check(self, mask: NDArray) -> None:
        """Refuse examples that have the wrong shape for a field, or gaps where it has cells.

        Args:
            mask: True in the cells that the field has, shape (y, x). An image must be at least as large, and gets a
                warning if it is hardly larger.
        """
        shape = self.fields.shape[-2:]
        fits = mask.ndim == 2 and (min(np.subtract(shape, mask.shape)) >= 0 if self.is_image else shape == mask.shape)
        if not fits:
            raise InputError(f"{self.name} has the shape {mask.shape}, and its examples {shape}")
        if np.isnan(self.fields.values if self.is_image else self.fields.values[:, mask]).any():
            raise InputError(f"the examples of {self.name} have gaps where the field has cells")
        if not self.is_image:
            return
        _log.info("%s is like crops of its image%s.", self.name, ", or their mirror images" if self.mirror else "")
        if self.fields.size < _FEWEST_APART * mask.size:
            warn(f"the image of {self.name} is hardly larger than the field, so the members will be too alike")

    def samples(self, most: int, shape: tuple[int, ...], rng: np.random.Generator) -> NDArray:
        """Draw examples at random: from a stack without replacement, or as crops of an image.

        Args:
            most: The number wanted. A stack that holds fewer gives all that it has.
            shape: The shape (y, x) of a crop.
            rng: The source of randomness.

        Returns:
            The fields, shape (sample, y, x).
        """
        values = self.fields.values.astype(np.float64)
        if not self.is_image:
            return values[rng.permutation(len(values))[:most]]
        windows = sliding_window_view(values, shape)
        crops = windows[rng.integers(windows.shape[0], size=most), rng.integers(windows.shape[1], size=most)]
        for axis in (1, 2) if self.mirror else ():
            crops = np.where(rng.random((most, 1, 1)) < 0.5, np.flip(crops, axis), crops)
        return crops


def check_values(members: int, size: int, what: str = "of parameters", remedy: str = "smaller fields") -> None:
    """Refuse an ensemble of `members` with `size` values each, if it would hold more than `MOST_VALUES`.

    The message says `what` those values are, and offers the `remedy` beside fewer members.
    """
    if members * size > MOST_VALUES:
        raise InputError(
            f"{members:,} members would hold {members * size:,} values {what}, and the limit is {MOST_VALUES:,}: "
            f"use fewer members or {remedy}"
        )


def _field_template(name: str, prior: Prior, mesh: FileName | None, examples: Examples | None) -> xr.DataArray:
    """Return zeros with a parameter field's dimensions and coordinates, and NaN in the cells that it lacks.

    They come from the first of these that there is: the prior's `grid`, its `shape`, a stack of examples, the `mesh`.
    """
    if prior.shape and not prior.grid:
        return xr.DataArray(np.zeros(prior.shape), dims=_DIMS[-len(prior.shape) :])
    if examples and not examples.is_image and not prior.grid:
        return 0.0 * examples.fields.isel({examples.fields.dims[0]: 0}, drop=True)
    if not (path := prior.grid or mesh):
        raise InputError(f"parameters.{name} is a field: give its shape, such as shape: [48, 48], or a grid: FILE")
    field = read_field(Path(str(path)), name, is_grid=True)
    if prior.shape and tuple(prior.shape) != field.shape:
        raise InputError(f"parameters.{name} has the shape {tuple(prior.shape)}, and its grid {path} {field.shape}")
    return 0.0 * field if field.name == name else xr.zeros_like(field, float)


def _describe_fields(templates: dict[str, xr.DataArray]) -> State:
    """Return the state that the templates of the parameter fields describe.

    The templates are read like a model's file, so that grids follow the same rules. That reader flips axes whose
    coordinate descends, and they are flipped back here, so that the cells stay in the model's order.
    """
    try:
        file = MemoryFile(xr.Dataset(templates).drop_encoding(), "parameters")
    except ValueError as error:
        raise InputError(f"the fields of parameters must share their dimensions' sizes: {error}") from error
    like = {name: [str(dim) for dim in one.dims[-2:]] for name, one in templates.items()}
    fields, headers = FieldFiles.open([file], list(templates), Preset(), [], like)
    state = take_survey(fields, headers, Preset()).state
    variables = []
    for variable in state.variables:
        axes = fields.axes[0][variable.name]
        if (*axes.layers, *axes.cells) != templates[variable.name].dims:
            raise InputError(f"the grid of {variable.name} must have its layers first, and no dimension of length 1")
        variables.append(
            variable.window(tuple(slice(None, None, -1 if dim in axes.flipped else 1) for dim in axes.cells))
        )
    return State(tuple(replace(one, packing=None, levels=None) for one in variables), metres=state.metres)


@dataclass(frozen=True)
class Parameters:
    """A model's parameters, laid out as the state that a filter updates.

    A field with examples is held in the state by its values. Any other parameter is held as standard normal numbers g,
    which its `Prior` turns into values.

    Attributes:
        priors: The prior of each parameter, with any length in the unit of the grid.
        state: The layout of the state, with the fields first and then the scalars.
        templates: For each field, an array with its dimensions and coordinates.
        examples: The examples of each field that has some.
    """

    priors: dict[str, Prior]
    state: State
    templates: dict[str, xr.DataArray]
    examples: dict[str, Examples]

    @classmethod
    def of(cls, priors: dict[str, Prior], mesh: FileName | None = None, members: int = 1) -> "Parameters":
        """Read the priors' examples and grids, and lay the parameters out as a state.

        Args:
            priors: The prior of each parameter, by name.
            mesh: The file that gives the grid of a field whose prior gives none.
            members: The size of the ensemble. One that would hold more than `MOST_VALUES` values is refused.
        """
        check_values(members, sum(math.prod(one.shape or ()) for one in priors.values()))
        examples = {name: Examples.of(name, one) for name, one in priors.items() if one.examples is not None}
        templates = {
            name: _field_template(name, one, mesh, examples.get(name)) for name, one in priors.items() if one.is_field
        }
        check_values(members, sum(int(one.count()) for one in templates.values()) + len(priors) - len(templates))
        described = _describe_fields(templates) if templates else State(())
        variables = list(described.variables)
        for index, variable in enumerate(variables):
            if own := examples.get(variable.name):
                own.check(variable.mask)
                variables[index] = replace(variable, bounds=own.bounds)
        variables += [Variable(name, ("cell",), np.ones(1, bool)) for name in priors if name not in templates]
        state = replace(described, variables=tuple(variables))
        return cls(in_grid_units(priors, state, "parameters"), state, templates, examples)

    @cached_property
    def scalars(self) -> list[str]:
        """The names of the parameters that are single numbers."""
        return [name for name in self.priors if name not in self.templates]

    @property
    def files(self) -> list[Path]:
        """The files of examples and grids that the priors name."""
        return [path for one in self.priors.values() for path in (one.examples, one.grid) if isinstance(path, Path)]

    def drawn(self, members: int, streams: Streams) -> NDArray:
        """Draw the prior's members, shape (member, state)."""
        normals = draw_standardised_normals(streams.generators[0], members, len(self.scalars))
        fields = {name: normals[:, [index]] for index, name in enumerate(self.scalars)}
        for name in self.templates:
            variable = self.state[name]
            rng = streams.child(name).generators[0]
            if name in self.examples:
                fields[name] = self.examples[name].samples(members, variable.mask.shape, rng)
                if (count := len(fields[name])) < members:
                    raise InputError(f"{name} has {count} examples, too few for {members} members: see ensemble.size")
                continue
            assert variable.positions is not None
            layers = variable.mask.size // math.prod(variable.cell_shape)
            length = self.priors[name].length or np.inf
            layered = np.stack([SmoothNoise(rng, members, variable.positions, length).at() for _ in range(layers)], 1)
            fields[name] = layered.reshape(members, *variable.mask.shape)
        return self.state.join(fields)

    def values(self, states: NDArray) -> dict[str, NDArray]:
        """Turn states (member, state) into the values that the model gets.

        Returns:
            Each parameter by name, shape (member,) for a scalar and (member, *field) for a field.
        """
        values = {}
        for name, prior in self.priors.items():
            field = self.state.field(states, name)
            field = field if name in self.examples else prior.value(field)
            values[name] = field if prior.is_field else field[:, 0]
        return values

    def dataset(self, values: Mapping[str, NDArray], members: NDArray) -> xr.Dataset:
        """Return the parameters as a Dataset with the dimension `member` and the fields' coordinates.

        Args:
            values: The parameters by name, as the method `values` returns them.
            members: The members' numbers, shape (member,), which become the coordinate `member`.
        """
        arrays: dict[str, Any] = {name: ("member", values[name]) for name in self.scalars}
        for name, like in self.templates.items():
            arrays[name] = xr.DataArray(values[name], like.coords, ("member", *like.dims), attrs=like.attrs)
        return xr.Dataset(arrays, {"member": members}).drop_encoding()


def write_parameters(path: Path, values: Mapping[str, Any], templates: Mapping[str, xr.DataArray]) -> None:
    """Write one member's parameters with their coordinates to a netCDF-3 file, atomically.

    The file is written with netCDF4, as xarray would take five times as long.

    Args:
        path: The file to write.
        values: Each parameter's number or field, by name.
        templates: For each field, an array with its dimensions and coordinates.
    """
    arrays: dict[Any, tuple] = {
        name: (templates[name].dims if name in templates else (), one, {}) for name, one in values.items()
    }
    for like in templates.values():
        arrays |= {
            key: (one.dims, one.values, one.attrs) for key, one in like.coords.items() if one.dtype.kind in "fiu"
        }
    with atomic(path) as temporary, netCDF4.Dataset(temporary, "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, (dims, array, attributes) in arrays.items():
            texts = {key: text for key, text in attributes.items() if isinstance(text, str)}
            add_variable(file, name, "f8", dims, np.shape(array), texts)
        for name, (_, array, _) in arrays.items():  # netCDF-3 moves all values whenever a variable is added.
            file[name][...] = array
