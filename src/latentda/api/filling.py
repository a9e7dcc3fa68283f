"""Provide `latentda.fill`, which fills the gaps in a series of images, such as those that clouds leave.

Each image is one call of `assimilate`. Its pixels are the observations, and an `ImageSeries` makes its forecast and its
stored anomalies from the other images. A few images are filled again with pixels hidden, to score the result.
"""

import html
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from latentda.analysis.request import ERROR, MAP
from latentda.analysis.tiled import track_progress
from latentda.api.assimilation import Result, assimilate
from latentda.api.inputs import as_datasets, is_path
from latentda.ensemble.files.grids import MASK_NAMES
from latentda.ensemble.files.staging import Outputs
from latentda.filters.covariance.choice import FEWEST_PLACES
from latentda.filters.covariance.terms import smooth
from latentda.filters.covariance.update import TERM_COLUMNS
from latentda.netcdf.conventions import dimension_kind
from latentda.netcdf.files import find_files, match_name, opened
from latentda.netcdf.in_memory import MemoryFile, write_dataset
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.products import read_product
from latentda.processors import LIBRARY_LOCK
from latentda.settings import InputError
from latentda.state.arrays import without_float_warnings
from latentda.state.memory import Memory
from latentda.storage.files import check_outputs
from latentda.storage.privacy import restrict_permissions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Filled", "ImageSeries", "check_output", "fill", "find_sea"]

# An image's weight in another's forecast falls by a factor of e over this many median time steps.
_STEPS_TO_FADE = 2.0
_MOST_NEIGHBOURS = 24
# The weight of the whole series' mean, which stands in where no near image has seen a cell.
_LEAST_WEIGHT = 1e-6
_OFFSET_ROUNDS = 5
# The standard deviations of the Gaussian filters, in cells. That of the forecasts is chosen on a few images.
_FORECAST_SMOOTHINGS = 0.3, 0.7, 1.5, 3.0, 6.0
_IMAGES_TO_CHOOSE = 6
_ARCHIVE_SMOOTHING = 2.0
# A local mean closes a gap where the known values have more than this share of the filter's weight.
_SEEN_NEARBY = 0.02
# A value of a mask marks sea if its cells are seen at least this often, relative to those of the best value.
_SEEN_AT_SEA = 0.25
_MEDIAN_TO_DEVIATION = 1.4826

_TRIALS = 2
_FEW_PIXELS = 100
_NINETY_PERCENT = 1.645
_SCORES = ["variable", "time", "hidden", "forecast_rmse", "rmse", "within_90"]
_log = logging.getLogger(__name__)


def find_sea(images: NDArray, mask: NDArray | None) -> NDArray[np.bool_]:
    """Return a boolean array that marks the cells to fill.

    With no mask those are the cells that some image has seen. With one, they are the cells of each of its values under
    which the images commonly have data, so it does not matter which value stands for sea.

    Args:
        images: The series, shape (time, *cells), with NaN in the gaps and on land.
        mask: A land mask with any values, shape (*cells).
    """
    is_seen = np.isfinite(images).any(0)
    if mask is None:
        return np.asarray(is_seen)
    kinds = np.unique(mask, return_inverse=True)[1].reshape(mask.shape)
    shares = np.bincount(kinds.ravel(), is_seen.ravel()) / np.bincount(kinds.ravel())
    return (shares >= _SEEN_AT_SEA * shares.max())[kinds]


@dataclass(frozen=True)
class ImageSeries:
    """A time series of images of one variable, with gaps such as those under clouds.

    Attributes:
        images: The values, shape (time, *cells), with NaN in the gaps and on land.
        times: The images' times in units of their median time step, shape (time,).
        sea: The cells that are not land.
        is_grid: Whether the last two axes are those of a map. Nothing is smoothed along a list of stations or nodes.
    """

    images: NDArray
    times: NDArray
    sea: NDArray[np.bool_]
    is_grid: bool = True

    def _smooth(self, fields: NDArray, deviation: float, least: float) -> tuple[NDArray, NDArray]:
        """Return what `smooth` does for fields on the series' cells, which are filtered only if they are a grid."""
        return smooth(fields, deviation, (False, False) if self.is_grid else (), "reflect", least)

    def estimate_noise(self) -> float:
        """Return the standard deviation of the pixels' errors, from second differences along the rows of the images.

        It is at least 2% of the values' standard deviation in time. Where no pixels have such neighbours, it is 10%.
        """
        bends = np.diff(self.images, 2) if self.is_grid else np.zeros(0)
        bends = np.abs(bends[np.isfinite(bends)]) / math.sqrt(6)
        total, count = self._totals
        varying = float(np.nanstd(self._levelled[1] - total / count.clip(min=1))) or 1e-6
        return max(0.02 * varying, _MEDIAN_TO_DEVIATION * float(np.median(bends))) if len(bends) else 0.1 * varying

    @cached_property
    @without_float_warnings
    def _levelled(self) -> tuple[NDArray, NDArray]:
        """Each image's uniform offset, such as that of a warm day, shape (time,); and the images less their offsets."""
        cells = tuple(range(1, self.images.ndim))
        exists = np.isfinite(self.images)
        counts = exists.sum(cells, keepdims=True).clip(min=1)
        offsets = np.zeros_like(counts, self.images.dtype)
        for _ in range(_OFFSET_ROUNDS):
            mean = np.nansum(self.images - offsets, 0) / exists.sum(0)
            offsets[...] = np.nansum(self.images - mean, cells, keepdims=True) / counts
        return offsets.ravel(), self.images - offsets

    @cached_property
    def _totals(self) -> tuple[NDArray, NDArray]:
        """The sum over time and the number of the values in each cell, once the images' offsets are removed."""
        levelled = self._levelled[1]
        return np.nansum(levelled, 0, float), np.isfinite(levelled).sum(0)

    @without_float_warnings
    def _close_gaps(self, field: NDArray, deviation: float) -> NDArray:
        """Return a field smoothed over `deviation` cells, with ever wider local means where gaps remain at sea."""
        closed = np.full_like(field, np.nan)
        while np.isnan(closed[self.sea]).any() and deviation < max(field.shape):
            mean, weight = self._smooth(field, deviation, _SEEN_NEARBY)
            closed = np.where(np.isnan(closed) & (weight > _SEEN_NEARBY), mean, closed)
            deviation *= 3
        return np.where(np.isnan(closed), np.nanmean(field), closed)

    @cached_property
    def counts(self) -> NDArray:
        """The number of pixels in each image."""
        return np.isfinite(self.images).reshape(len(self.images), -1).sum(1)

    @cached_property
    def clearest_first(self) -> list[int]:
        """The indices of the images, from that with the most pixels to that with the fewest."""
        return (-self.counts).argsort(kind="stable").tolist()

    @without_float_warnings
    def _average_others(self, time: int) -> tuple[NDArray, list[int], NDArray]:
        """Return the time-weighted mean of all images but one, and the indices and weights of the nearest of those.

        The images' offsets are removed from the mean, which is NaN in a cell that none of them has seen.
        """
        levelled = self._levelled[1]
        apart = np.abs(self.times - self.times[time])
        others = [one for one in apart.argsort(kind="stable") if one != time and self.counts[one]][:_MOST_NEIGHBOURS]
        weights = np.exp((apart[others].min() - apart[others]) / _STEPS_TO_FADE)
        total, count = self._totals
        total, count = total - np.nan_to_num(levelled[time]), count - np.isfinite(levelled[time])
        total = _LEAST_WEIGHT * total + np.tensordot(weights, np.nan_to_num(levelled[others]), 1)
        count = _LEAST_WEIGHT * count + np.tensordot(weights, np.isfinite(levelled[others]), 1)
        return np.where(count > 0, total / count, np.nan), others, weights

    @cached_property
    def _smoothing(self) -> float:
        """The smoothing length, in cells, with which the mean of the others best predicts the clearest images.

        It is short if small features persist from one image to the next.
        """
        clearest = self.clearest_first[:_IMAGES_TO_CHOOSE]
        means = {time: self._average_others(time)[0] for time in clearest if self.counts[time]}

        def measure_misfit(deviation: float) -> float:
            return sum(np.nanvar(self.images[time] - self._close_gaps(means[time], deviation)) for time in means)

        return min(_FORECAST_SMOOTHINGS, key=measure_misfit)

    @without_float_warnings
    def make_prior(self, time: int) -> tuple[NDArray, NDArray]:
        """Return the forecast (*cells) of the image of index `time`, and its archive (sample, *cells), NaN on land.

        The forecast is the other images' mean, weighted by their nearness in time. Their smoothed departures from it
        are the archive. The image itself affects only the offsets of the others and the choice of the smoothing.
        """
        offsets, levelled = self._levelled
        mean, others, weights = self._average_others(time)
        mean = self._close_gaps(mean, self._smoothing)
        archive, _ = self._smooth(levelled[others] - mean, _ARCHIVE_SMOOTHING, least=0.3)
        land = np.where(self.sea, 0, np.nan)
        return mean + np.average(offsets[others], weights=weights) + land, archive + land

    def choose_trials(self, most: int) -> dict[int, NDArray[np.bool_]]:
        """Choose images on which to cross-validate the filling, and the pixels to hide in each.

        Each of the `most` clearest images gets the gaps of the other image that hides nearest to a third of its pixels.
        It is skipped if those would hide none, or 90% or more.

        Returns:
            For the index of each chosen image, a boolean array (*cells) of the pixels to hide.
        """
        exists = np.isfinite(self.images)
        trials = {}
        for time in self.clearest_first[:most]:
            hidden, count = exists[time] & ~exists, self.counts[time]
            shares = hidden.reshape(len(exists), -1).sum(1) / max(1, count)
            other = np.abs(np.where(shares > 0, shares, 2) - 1 / 3).argmin()
            if 0 < shares[other] < 0.9 and count * (1 - shares[other]) >= 1:
                trials[time] = hidden[other].copy()
        return trials


@dataclass(frozen=True)
class Filled:
    """A series of images with its gaps filled, as `fill` returns it.

    Attributes:
        posterior: The series with no gaps, which is NaN only on land.
        error: The standard deviation of its error.
        covariance: The fitted terms of each variable and time, with their weights and lengths.
        scores: A row for each of a few images that were filled again under another day's clouds: how many pixels those
            hid, the RMSE of the forecast and of the analysis there, and the share of them within the 90% interval.
        example: The analysis of the first variable's image with the fewest usable pixels, or None if no image was
            analysed.
    """

    posterior: xr.Dataset
    error: xr.Dataset
    covariance: pd.DataFrame
    scores: pd.DataFrame
    example: Result | None
    _inputs: list[Path]

    def plot(self) -> "Figure":
        """Draw the forecast, the pixels, the analysis and the error of the `example`."""
        if self.example is None:
            raise InputError("no image has been analysed")
        return self.example.plot()

    def save(self, output: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the series to a netCDF file, with `.error.nc` and the picture beside it. All appear at once."""
        from latentda.report.style import save_figure

        outputs = check_output(Path(output).expanduser(), self._inputs, overwrite)
        with restrict_permissions(self._inputs, outputs.path), outputs.staged() as stage, LIBRARY_LOCK:
            write_dataset(self.posterior, stage.targets[0], "the filled series")
            write_dataset(self.error, stage.path(outputs.companion(ERROR)), "the error")
            if self.example:
                save_figure(self.plot(), stage.path(outputs.companion(MAP)))

    def __repr__(self) -> str:
        return (
            f"Filled {', '.join(map(str, self.error))}. Under other days' clouds:\n{self.scores.to_string(index=False)}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def check_output(output: Path, inputs: Sequence[Path], overwrite: bool) -> Outputs:
    """Return where a filled series goes, after checking that none of its files would replace one of the `inputs`.

    A file that exists is refused too, unless `overwrite` is set.
    """
    outputs = Outputs(output, False, [output])
    if output in (companions := [outputs.companion(ERROR), outputs.companion(MAP)]):
        raise InputError(f"output={output}: the picture takes that name; end the series' in .nc")
    check_outputs([output, *companions], inputs, overwrite)
    return outputs


def _find_kinds(dataset: xr.Dataset) -> dict[str, str | None]:
    """Return `time`, `layer`, `member` or None for each dimension of a Dataset, and for each scalar coordinate."""
    with opened(MemoryFile(dataset.coords.to_dataset(), "data")) as file:
        names = [*map(str, dataset.dims), *(str(name) for name, one in dataset.coords.items() if not one.ndim)]
        dated = {name for name, one in dataset.coords.items() if one.dtype.kind == "M"}
        return {name: "time" if name in dated else dimension_kind(name, file.variables) for name in names}


def _load_series(data: Any, variables: Sequence[str] | None) -> tuple[xr.Dataset, str, list[Path]]:
    """Return the images as one Dataset, the name of its time, and the files that it came from."""
    items = as_datasets(data, "data", variables)
    paths = find_files([str(item) for item in items]) if all(map(is_path, items)) else []
    try:
        with LIBRARY_LOCK:
            parts = [xr.load_dataset(path, engine="netcdf4") for path in paths] or [one.compute() for one in items]
        if (time := next((name for name, kind in _find_kinds(parts[0]).items() if kind == "time"), None)) is None:
            raise InputError("data has no time: fill needs a series of images, in one file or in a file for each date")
        if len(parts) > 1:
            parts = [one if time in one.dims else one.expand_dims(time) for one in parts]
            parts = [xr.concat(parts, time, data_vars="minimal", coords="minimal", compat="override", join="exact")]
            parts = [parts[0].sortby(time).drop_encoding()]
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"data is not one series of images on one grid: {str(error).splitlines()[0]}") from error
    return parts[0], time, paths


def _count_steps(dataset: xr.Dataset, time: str) -> NDArray:
    """Return the times of the images in units of their median step. Images with no dates are one step apart."""
    times = dataset[time].values
    elapsed = np.array([one.total_seconds() for one in times - times[0]]) if times.dtype == object else times - times[0]
    elapsed = elapsed.astype(float)
    if len(np.unique(elapsed)) < len(elapsed) or pd.isna(times).any():
        raise InputError(f"data: each image needs a date of its own, and {time} has some that are missing or repeated")
    return elapsed / np.median(np.diff(np.sort(elapsed)))


def _read_mask(dataset: xr.Dataset, like: xr.DataArray, name: str | bool | None) -> NDArray | None:
    """Return the mask that the user names, or else one of a usual name, on the cells of an image."""
    if str(name).lower() == "false":
        return None
    names = list(map(str, dataset.variables))
    found = match_name(str(name), names) if name else next((one for one in names if one.lower() in MASK_NAMES), None)
    if found is None or not set(dataset[found].dims) & set(like.dims):
        if name:
            raise InputError(f"mask={name}: data has no such variable on the cells of {like.name}")
        return None
    mask = dataset[found].isel({dim: 0 for dim in dataset[found].dims if dim not in like.dims})
    return mask.broadcast_like(like).transpose(*like.dims).values


@dataclass
class _Filling:
    """The images of one variable, with the methods that analyse and score them one at a time.

    Attributes:
        dataset: The series, in whose variables `time` comes first, and then any layers.
        name, time: The names of the variable and of the dimension of time.
        mask: The name of the land mask. None looks for one of a usual name, and False uses none.
        observed: The keys for reading the pixels as observations.
        keys: The further keys of each call of `assimilate`.
    """

    dataset: xr.Dataset
    name: str
    time: str
    mask: str | bool | None
    observed: dict[str, Any]
    keys: dict[str, Any]

    def __post_init__(self) -> None:
        self.field = self.dataset[self.name].drop_encoding()
        self.field.attrs.pop("ancillary_variables", None)
        self._like = self.field.isel({self.time: 0}, drop=True)
        images = np.stack([self._read_image(index) for index in range(len(self.field))])
        if np.isfinite(images).reshape(len(images), -1).any(1).sum() < 2:
            raise InputError(f"fill needs 2 images of {self.name} or more that are not wholly missing")
        self._range = np.nanmin(images), np.nanmax(images)
        mask = _read_mask(self.dataset, self._like, self.mask)
        sea = find_sea(images, mask)
        land = "no image has a value there" if mask is None else "the mask says"
        _log.info("%s: %d of %d cells are land, as %s.", self.name, (~sea).sum(), sea.size, land)
        is_grid = [_find_kinds(self.dataset)[str(dim)] for dim in self._like.dims].count(None) == 2
        self.series = ImageSeries(np.where(sea, images, np.nan), _count_steps(self.dataset, self.time), sea, is_grid)
        if self.series.counts.max() < FEWEST_PLACES:
            raise InputError(f"fill needs an image of {self.name} with {FEWEST_PLACES} values or more")
        self._memory: Memory | None = None
        if "error_std" not in self.observed:
            try:
                self._read(0)  # This fails unless the series holds the pixels' errors, where the reader finds them.
            except InputError:
                self.observed["error_std"] = noise = self.series.estimate_noise()
                _log.info("%s: the pixels' error is taken to be %.3g; see observed.error_std.", self.name, noise)

    def _read(self, index: int, **changes: Any) -> Any:
        """Read one image's pixels as observations, with some `changes` to the reading options."""
        image = MemoryFile(self.dataset.isel({self.time: index}), "data")
        return read_product(image, ReadingOptions(**self.observed | changes), [self.name])

    def _read_image(self, index: int) -> NDArray:
        """Return one image less its bias, and with NaN where its flags rule a pixel out."""
        records = self._read(index, error_std=1.0)
        image = np.full(self._like.size, np.nan, np.float32)
        values = records.columns["value"] - records.columns.get("bias", 0)
        image[records.lines] = np.where(records.flagged, np.nan, values)
        return image.reshape(self._like.shape)

    def analyse(self, index: int, hidden: NDArray | None = None) -> tuple[NDArray, Result | None]:
        """Return the forecast of one image, and its analysis without any `hidden` pixels, or None if it has no pixels.

        An image of few pixels starts from the covariance that was fitted to the first image analysed. So call this on
        the clearest image first.
        """
        forecast, archive = self.series.make_prior(index)
        exists = np.isfinite(self.series.images[index]) & (True if hidden is None else ~hidden)
        if not exists.any():
            return forecast, None
        image = self.dataset.isel({self.time: index})
        fixed = image.drop_vars([name for name, one in self.dataset.data_vars.items() if self.time in one.dims])
        like = self._like
        prior = fixed.assign({self.name: like.copy(data=forecast.clip(*self._range))})
        past = None
        if len(archive) > 1 and archive[:, self.series.sea].std(0).any():
            units = {"units": like.attrs.get("units", "")}
            past = xr.Dataset({self.name: (("member", *like.dims), archive, units)}, like.coords)
        image[self.name] = image[self.name].where(xr.DataArray(exists, dims=like.dims))
        keys: dict[str, Any] = {"anomalies": past, "variables": [self.name], "mask": "false", "observed": self.observed}
        result = assimilate(
            prior, image, memory=self._memory if exists.sum() < _FEW_PIXELS else None, **keys | self.keys
        )
        self._memory = self._memory or result.memory
        return forecast, result

    def score(self, index: int, hidden: NDArray) -> list[Any]:
        """Return the row of `Filled.scores` for one image that is filled without some of its pixels."""
        forecast, result = self.analyse(index, hidden)
        assert result is not None
        truth = self.series.images[index][hidden]
        before, after = (one[hidden] - truth for one in (forecast, result.posterior[self.name].values))
        deviations = np.hypot(result.error[self.name].values[hidden], result.feedback["error_std"].median())
        covered = np.mean(np.abs(after) <= _NINETY_PERCENT * deviations)
        date = self.dataset[self.time].values[index]
        return [self.name, date, len(truth), *np.sqrt(np.square([before, after]).mean(1)), covered]


def fill(
    data: Any,
    variables: Sequence[str] | str | None = None,
    mask: str | bool | None = None,
    observed: Mapping[str, Any] | None = None,
    *,
    progress: bool = False,
    **keys: Any,
) -> Filled:
    """Fill the gaps in a series of images, as `latentda fill` does, and give the error of every value.

    Each image is analysed by `filter=auto`. Its pixels are the observations, and the other images make its forecast.

    Args:
        data: A Dataset or a DataArray with a dimension of time, a list of them, or paths. A gap is a missing value.
        variables: What to fill, each by itself. By default that is every variable that has a time and gaps.
        mask: The variable that tells land from sea, if it has no usual name. With none, land is what no image sees.
        observed: The keys for reading the pixels, such as `error_std` and `accept`. By default the error is the one
            that the data state, or else it is estimated from neighbouring pixels.
        progress: Show a progress bar.
        keys: Further keys of `assimilate`, such as `bounds`, `mesh` and `covariates`.

    Examples:
        A front warms over three days, and a cloud hides nine cells on the second.

        >>> import numpy as np, pandas as pd, xarray as xr
        >>> import latentda as da
        >>> day, y, x = np.indices((3, 10, 10))
        >>> truth = 15 + 0.5 * day + np.tanh((x + y - 9) / 4)
        >>> noisy = truth + np.random.default_rng(0).normal(0, 0.02, truth.shape)
        >>> noisy[1, 3:6, 3:6] = np.nan
        >>> axes = {"time": pd.date_range("2020", periods=3), "lat": np.arange(10) / 4, "lon": np.arange(10) / 4}
        >>> filled = da.fill(xr.DataArray(noisy, axes, name="sst"))
        >>> bool(abs(filled.posterior.sst - truth).max() < 0.1)
        True
    """
    names = [variables] if isinstance(variables, str) else variables
    dataset, time, paths = _load_series(data, names)
    timed = [str(name) for name, one in dataset.data_vars.items() if time in one.dims and one.ndim > 1]
    if unknown := [name for name in names or () if not match_name(name, timed)]:
        raise InputError(f"data has no series of images named {unknown[0]}; it has {', '.join(timed) or 'none'}")
    names = (
        [match_name(one, timed) or one for one in names]
        if names
        else [one for one in timed if dataset[one].isnull().any()]
    )
    if not names:
        raise InputError("no variable of data has both a time and gaps: name one with variables=[...]")
    posterior = dataset.drop_vars(set(timed) - set(names))
    error = dataset.coords.to_dataset()
    layers = [dim for dim, kind in _find_kinds(dataset).items() if kind == "layer" and dim in dataset.dims]
    ordered = dataset.transpose(time, *layers, ...)
    stated = {key: value for key, value in (observed or {}).items() if value is not None}
    tables = []
    scores: list[list[Any]] = []
    example, fewest = None, np.inf
    for name in names:
        filling = _Filling(ordered, name, time, mask, stated | {"value": name}, keys)
        series = filling.series
        values, deviations = np.full((2, *filling.field.shape), np.nan, np.float32)
        misses = []
        for index in track_progress(f"Filling {name}", series.clearest_first, len(values), progress):
            values[index], result = filling.analyse(index)
            if result is None:
                continue
            misses.append(np.nanmean(np.square(series.images[index] - values[index])))
            if used := result.statistics.get("observations"):
                values[index], deviations[index] = result.posterior[name].values, result.error[name].values
                tables.append(result.covariance.assign(filled=name, time=dataset[time].values[index]))
                if name == names[0] and used < fewest:
                    example, fewest = result, used
        # An image with no pixels keeps its forecast, and takes the RMS error of the other images' forecasts.
        deviations[np.isnan(deviations) & series.sea] = np.sqrt(np.mean(misses))
        trials = series.choose_trials(_TRIALS).items()
        scores += starmap(filling.score, track_progress("Under other clouds", trials, len(trials), progress))
        posterior[name], error[name] = (
            filling.field.copy(data=one).transpose(*dataset[name].dims) for one in (values, deviations)
        )
        units = {key: value for key, value in filling.field.attrs.items() if key == "units"}
        error[name].attrs = {"long_name": f"standard deviation of the error of {name}"} | units
    covariance = pd.concat(tables or [pd.DataFrame()]).reindex(columns=["filled", "time", *TERM_COLUMNS])
    covariance = covariance.sort_values(["filled", "time"], kind="stable", ignore_index=True)
    return Filled(posterior, error, covariance, pd.DataFrame(scores, columns=_SCORES), example, paths)
