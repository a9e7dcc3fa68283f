from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from latentda import InputError, assimilate
from latentda.observations.readers.options import ReadingOptions
from latentda.observations.readers.tables import read_named_values, read_table

CLEAN = "variable,x,y,value,error_std\nglacé,1237.5,-12.5,0.125,0.05\nglacé,25,0,1,0.1\n"
EXPECTED = {"x": [1237.5, 25], "y": [-12.5, 0], "value": [0.125, 1], "error_std": [0.05, 0.1]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read_output(*wanted):
    return read_named_values(Path("output"), wanted).to_dict()


def read(text, encoding="utf-8"):
    Path("obs.csv").write_bytes(text.encode(encoding))
    return read_table(Path("obs.csv"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN + ",,,,\n,,,,",
        EUROPEAN,
        CLEAN.replace("0.125", "1.25D-1").replace("0.05", "0.5-001"),
        "# the value and its error_std\n" + CLEAN + CLEAN.splitlines()[0],
        EUROPEAN.replace(";", "\t").replace("\n", "\r\n"),
        EUROPEAN.replace("1237", "1.237"),
        CLEAN.replace("1237.5", '"1,237.5"').replace("\n", "\r"),
        "Ice values, March\n\n" + CLEAN.upper().replace("\n", "\n,,,,\n\n"),
        'Error_Std, Value ,Y,X,variable,note\n"0,05","0,125","-12,5","1237,5",glacé,"a, b"\n1e-1,1,0,25,glacé\n',
    ],
)
def test_tables_as_people_save_them(text, encoding):
    table = read(text, encoding)
    assert {name: values.tolist() for name, values in table.numbers(list(EXPECTED)).items()} == EXPECTED
    assert [name.lower() for name in table.columns["variable"]] == ["glacé"] * 2


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.floats(-1e7, 1e7), min_size=1, max_size=5), st.sampled_from(".,"))
def test_numbers_survive_either_decimal_mark(values, mark):
    table = read("value;error_std\n" + "".join(f"{value!r};1\n" for value in values).replace(".", mark))
    # The oldest pandas that we allow can round the last digits otherwise than Python.
    np.testing.assert_allclose(table.numbers(["value"])["value"], values, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("0.125", "0,125"), "row 2: 6 fields"),
        (CLEAN.replace("0.125", "12%"), "row 2: value '12%'.*percent"),
        (CLEAN.replace("0.125", "inf"), "row 2: value 'inf'"),
        (CLEAN.replace("1237.5", '"1,237"'), "row 2: x '1,237' is ambiguous"),
        (EUROPEAN.replace("1237,5", "1.237"), "row 2: x '1.237' is ambiguous"),
        (CLEAN.replace("variable", "X"), "x appears twice"),
        (CLEAN + "glacé,3", "row 4: 2 fields"),
        ("", "no header"),
    ],
)
def test_what_is_ambiguous_is_named(text, message):
    with pytest.raises(InputError, match=f"obs.csv.*{message}"):
        read(text).numbers(list(EXPECTED))


@pytest.mark.parametrize("ending", ["", "# The end."])
def test_names_and_stations_stay_text(ending):
    names = ["1.1", "1.10", "007", "7"]
    Path("obs.csv").write_text("name,ID,value,error_std\n" + "".join(f"{one},{one},1,1\n" for one in names) + ending)
    table = read_table(Path("obs.csv"), ReadingOptions(station="id"))
    assert list(table.columns["name"]) == list(table.columns["id"]) == names


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("separator", [" ", ", "])
def test_a_table_of_numpy_savetxt(separator, delimiter):
    np.savetxt("obs.txt", np.transpose(list(EXPECTED.values())), delimiter=delimiter, header=separator.join(EXPECTED))
    for name, values in read_table(Path("obs.txt")).numbers(list(EXPECTED)).items():
        np.testing.assert_allclose(values, EXPECTED[name])


def test_an_unknown_encoding_is_refused_until_it_is_named():
    text = CLEAN.replace("glacé", "ťa")
    with pytest.raises(InputError, match="save it as UTF-8"):
        read(text, "cp1250")
    assert read_table(Path("obs.csv"), encoding="cp1250").columns["variable"][0] == "ťa"
    with pytest.raises(InputError, match="cannot be read as ascii"):
        read_table(Path("obs.csv"), encoding="ascii")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "°C\t1.5\n007\t-2\n",
        "well,head\n°C,1.5\n007,-2",
        "Heads of run 3\n\nName;Value\r\n°C;1,5\r\n007;-2\r\n",
        "# name and value of each well\n°C  0.15D+01\n007  -0.2+001\n",
        "# name value\n°C 1.5\n007 -2\n",
        'value,x,name\n"1,5",3,°C\n-2,4,007\n',
    ],
)
def test_outputs_as_models_write_them(text, encoding):
    Path("output").write_bytes(text.encode(encoding))
    assert read_output("°c", "007") == {"°C": 1.5, "007": -2}


def test_an_output_may_be_empty_or_hold_what_is_not_finite():
    Path("output").write_text("")
    assert read_output() == {}
    Path("output").write_text("a -Infinity\nb NaN\nc 0.5-120\n")
    np.testing.assert_equal(read_output(*"abc"), {"a": -np.inf, "b": np.nan, "c": 0.5e-120})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,1,5\n", "the line 'a,1,5'"),
        ('a,"1,234"', "the line"),
        ("a 1\nb ****\n", "row 2: value"),
        ("name,value\na,low", "row 2: value 'low'"),
    ],
)
def test_a_bad_line_of_output_is_named(text, message):
    Path("output").write_text(text)
    with pytest.raises(InputError, match=message):
        read_output(*"ab")


def observed(text, **keys):
    """Return what became of some rows of a column of water, whose temperature in °C is its depth in metres."""
    depth = "depth", [0.0, 10, 20], {"units": "m", "positive": "down"}
    values = np.arange(4.0)[:, None, None] - 1.5 + np.array(depth[1])[:, None] + np.zeros(2)
    prior = xr.Dataset({"t": (("member", "depth", "x"), values, {"units": "degC"})}, {"depth": depth, "x": [0.0, 1]})
    Path("obs.csv").write_text(text)
    prior = prior.assign_coords(time=np.datetime64("2024-03-01"))
    return assimilate(prior, "obs.csv", observed={"variable": "t", "error_std": 1.0} | keys).feedback


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("x,Depth (m),value\n0,10,11", {}),
        ("x,depth_cm,value\n0,1000,11", {}),
        ("x,depth,value,unit\n0,10,284.15,K", {}),
        ("x,depth,value,unit\n0,10,11,buoy7", {}),
        ("x,depth,temp\n0,10,284.15", {"value": "temp", "units": {"temp": "K"}}),
        ("x,depth,value,Time (UTC)\n0,10,11,2024-03-01\n0,20,5,2024-09-01", {}),
        ("x,depth,value,obs_time\n0,10,11,2024-03-01\n0,20,5,2024-09-01", {}),
        ("x,depth,value,year,month,day\n0,10,11,2024,3,1\n0,20,5,2024,9,1", {}),
    ],
)
def test_columns_under_other_usual_names_are_read(text, keys):
    used = observed(text, **keys).query("status == 'used'")
    assert used[["value", "prior_mean"]].to_numpy().ravel() == pytest.approx([11, 10])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,depth,value\n0,10,11\n0,surface,1", "surface"),
        ("x,depth,value\n0,10,11\n0,inf,1", "row 3: depth 'inf' is not a finite number"),
        ("x\tdepth\tvalue\n0\t1,000\t11.5", "ambiguous"),
        ("x,depth,value,qc\n0,10,11,good\n0,10,11,bad\n0,10,11,poor", "observed.accept"),
    ],
)
def test_a_column_that_is_unclear_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        observed(text)


def test_a_last_row_is_left_out_only_if_it_is_the_total_of_the_others():
    text = "name,x,value,error_std\na,0,1.25,1\nb,1,2.5,1\nTotal,1,{},2\n\n"
    with pytest.warns(RuntimeWarning, match="row 4 is the total"):
        assert list(read(text.format(3.75)).columns["name"]) == ["a", "b"]
    assert list(read(text.format(3.9)).columns["name"]) == ["a", "b", "Total"]


@pytest.mark.parametrize("group", ["l_head", "LESS_than", "g_head", "greater_than"])
def test_an_inequality_of_pest_is_refused_unless_it_has_no_weight(group):
    text = "obsnme,obsval,weight,obgnme,x,depth\na,11,1,lake,0,10\nb,9,{}," + group + ",0,20"
    with pytest.raises(InputError, match=f"row 3: obgnme '{group}' is a group of PEST's inequalities"):
        observed(text.format(2), error_std=None)
    assert observed(text.format(0), error_std=None).query("status == 'used'")["value"].tolist() == [11]


def test_a_column_of_times_may_be_empty():
    assert observed("x,depth,value,date\n0,10,11,\n0,20,19,")["status"].tolist() == ["used"] * 2
