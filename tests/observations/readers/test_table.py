from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from latentda import InputError
from latentda.observations.readers.text import read_table

CLEAN = "variable,x,y,value,error_std\nglacé,1237.5,-12.5,0.125,0.05\nglacé,25,0,1,0.1\n"
EXPECTED = {"x": [1237.5, 25], "y": [-12.5, 0], "value": [0.125, 1], "error_std": [0.05, 0.1]}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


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
