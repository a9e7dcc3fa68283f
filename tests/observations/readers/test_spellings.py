"""One table, written in many equivalent ways, gives one analysis and one calibration."""

import csv
import io
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command

import latentda as da
from latentda.observations.readers.formats import Source, read_sources
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.tables import read_table

NAMES = ["1.1", "1.10", "007", "7", "1e3", "NA", "Nan", "True", "Sète, nord", 'l\'île "A"', "a;b|c", "#12", "value"]
GAINS = np.linspace(0.5, 2, len(NAMES))
TABLE = pd.DataFrame({"name": NAMES, "x": np.arange(len(NAMES)) / 4, "y": 1.5, "value": np.round(0.7 * GAINS, 4)})
TABLE = TABLE.assign(error_std=0.25, variable="t")


def write_somehow(table, path, rng):
    """Write a table with a random choice of separator, numbers, quotes, order, decoration and encoding."""
    delimiter = rng.choice(list(",;\t| "))
    mark = rng.choice([".", "." if delimiter == "," else ","])
    spell = rng.choice([repr, "{:.17e}".format, lambda number: f"{number:+.17E}".replace("E", "D")])
    table = table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]
    rows = [[spell(one).replace(".", mark) if isinstance(one, float) else one for one in row] for row in table.values]
    text = io.StringIO()
    text.write(rng.choice(["", "Wells of the café, 2020\n\n", "# name and value of each well\n"]))
    needs_quotes = table.columns[0] == "name"  # Or the row of #12 would be a comment.
    quoting = csv.QUOTE_ALL if needs_quotes or rng.random() < 0.3 else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writerows([map(rng.choice([str.lower, str.upper, str.title]), table.columns), *rows[:5]])
    text.write(rng.choice(["", "", "\n", '# Read on the 5", wet gauge.\n']))
    writer.writerows(rows[5:])
    ending = rng.choice(["\n", "\r\n", "\r"])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    Path(path).write_bytes(text.getvalue().replace("\n", ending).encode(encoding))
    return Path(path)


@cache
def prior():
    members = np.random.default_rng(0).normal(size=(8, 4, 5))
    return xr.Dataset({"t": (("member", "y", "x"), members)}, {"y": np.arange(4.0), "x": np.arange(5.0)})


@cache
def expected():
    return da.assimilate(prior(), TABLE, da.ETKF(), observed={"station": "name"}).posterior


@pytest.mark.parametrize("seed", range(12))
def test_every_spelling_gives_one_analysis_and_one_calibration(seed):
    rng = np.random.default_rng(seed)
    path = write_somehow(TABLE, "rows.txt", rng)
    result = da.assimilate(prior(), path, da.ETKF(), observed={"station": "name"})
    xr.testing.assert_allclose(result.posterior, expected(), atol=1e-12)
    assert sorted(result.feedback["station"]) == sorted(NAMES)

    def model(a):
        return write_somehow(pd.DataFrame({"name": NAMES, "value": a * GAINS}), "output", rng)

    found = da.calibrate(model, {"a": {"mean": 0, "std": 1}}, path, da.ETKF(), members=4, iterations=1).posterior["a"]
    precision = GAINS @ GAINS + 0.25**2
    assert found.values.mean() == pytest.approx(GAINS @ TABLE["value"] / precision, abs=1e-10)
    assert found.values.var(ddof=1) == pytest.approx(0.25**2 / precision)


def test_rows_are_never_lost_in_silence():
    Path("obs.csv").write_text("name,value,error_std\n#12,1,1\nb,2,1\n")
    with pytest.warns(RuntimeWarning, match="'#12,1,1' is skipped as a comment"):
        assert len(read_table(Path("obs.csv"))) == 1
    Path("obs.csv").write_text('value,error_std,note\n1,1,"wet\n2,1,dry\n')
    with pytest.raises(da.InputError, match="never closes"):
        read_table(Path("obs.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "UTF8", "latin-1", "latin9", "utf-16", "utf-16-le", "mac_roman"])
def test_an_encoding_may_have_any_of_its_names(encoding):
    Path("obs.csv").write_text("name,value,error_std\nglacé,1,1\n", encoding)
    assert list(read_table(Path("obs.csv"), encoding=encoding).columns["name"]) == ["glacé"]


def test_a_file_that_lacks_a_flag_to_accept_is_refused_even_beside_one_that_has_it():
    TABLE.assign(mode="D").to_csv("flagged.csv", index=False, quoting=csv.QUOTE_ALL)
    TABLE.to_csv("plain.csv", index=False, quoting=csv.QUOTE_ALL)
    sources = [Source(Path(name), ReadingOptions(accept={"mode": ["D"]})) for name in ("flagged.csv", "plain.csv")]
    with pytest.raises(da.InputError, match=r"plain.csv has nothing to which observed.accept={mode"):
        read_sources(sources, [], None)
    prior().to_netcdf("prior.nc")
    own = "observations=[{path:flagged.csv,accept:{mode:[D]}},plain.csv]"
    command("analyse", "ensemble=prior.nc", own, "output=out.nc", "filter=etkf", "map=false", "dry_run=true")


@pytest.mark.parametrize("y", [None, "north"])
def test_the_column_of_depths_may_have_the_name_of_another_role(y: str | None) -> None:
    Path("obs.csv").write_text("x,y,north,value,error_std\n1,20,3,1,1\n")
    [records] = read_sources([Source(Path("obs.csv"), ReadingOptions(coordinates={"depth": "y", "y": y}))], [], None)
    assert [one.values.tolist() for one in records.verticals] == [[20]]
