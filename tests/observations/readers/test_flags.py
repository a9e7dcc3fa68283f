"""Flags, errors, biases and units, and settings that find no use."""

import numpy as np
import pytest
from files import analyse, diagnostics, observe, ocean, points, table

from latentda import InputError
from latentda.observations.readers.flags import Flag, FlagMeaning
from latentda.state.units import conversion

LEVELS = "no_data bad_data worst_quality low_quality acceptable_quality best_quality"


def used(rows):
    return (rows["status"] == "used").astype(int).tolist()


def test_a_files_own_flags_apply_and_others_are_named(capsys):
    product = points(
        6,
        quality_level=("obs", np.int8([0, 1, 2, 3, 5, 5]), {"flag_values": np.int8(range(6)), "flag_meanings": LEVELS}),
        check=("obs", np.int8([1, 1, 1, 1, 1, 4]), {"flag_values": np.int8([1, 4]), "flag_meanings": "PASS FAIL"}),
        l2p_flags=(
            "obs",
            np.int8([0, 0, 1, 2, 3, 4]),
            {"flag_masks": np.int8([1, 2, 4]), "flag_meanings": "rain ice bad"},
        ),
    )
    product["sst"].attrs["ancillary_variables"] = "check"
    product["l2p_flags"].encoding["_FillValue"] = np.int8(0)
    assert used(observe(product, prior=ocean())) == [0, 0, 0, 1, 1, 0]
    said = capsys.readouterr().out
    assert "quality_level calls 3 of 6 values bad" in said and "can choose by them: l2p_flags" in said
    for accepted, expected in (
        ("[0]", [1, 1, 0, 0, 0, 0]),
        ("{clear:[ice]}", [1, 1, 1, 0, 0, 1]),
        ("{set:1,clear:6}", [0, 0, 1, 0, 0, 0]),
    ):
        assert used(observe(None, f"observed.accept={{quality_level:all,check:all,l2p_flags:{accepted}}}")) == expected


@pytest.mark.parametrize(
    ("meaning", "is_bad"),
    [
        ("2_bad_due_to_rain", True),
        ("probably_bad", True),
        ("missing_value", True),
        ("no_qc_performed", False),
        ("not_bad", False),
        ("4_useable_but_possible_error", False),
        ("barbados", False),
        ("missing_ancillary", False),
    ],
)
def test_which_meanings_are_bad(meaning, is_bad):
    assert (Flag("qc", np.array([1]), [FlagMeaning(meaning, 1, None)]).called_bad() is not None) == is_bad


def test_a_tables_flags_and_columns_of_other_names(capsys):
    table("N,E,t,sd,offset,qc,mode", "72,0,21,0.5,1,1,D", "72,1,21,0.5,1,4,D", "72,2,21,0.5,1,1,R")
    names = ["observed.value=t", "observed.variable=sst", "observed.coordinates={lat:N,lon:E}", "observed.error_std=sd"]
    analyse(*names, "observed.accept={qc:[1],mode:[D]}", "observed.bias=offset", prior=ocean())
    assert used(diagnostics()) == [1, 0, 0] and diagnostics().loc[0, ["value", "error_std"]].tolist() == [20, 0.5]
    with pytest.raises(SystemExit, match=r"nothing to which observed.accept={qa"):
        analyse(*names, "observed.accept={qa:[1],qc:all}")
    table("variable,lat,lon,value,error_std", "sst,72,0,20,0.1")
    analyse("observed.error_std=2", "observed.variable=temp", "observed.units={x:km}")
    said = capsys.readouterr().out
    assert diagnostics()["error_std"].tolist() == [2]
    assert "which observed.variable=temp could apply" in said and "which observed.units={x:km} could apply" in said


def test_a_bias_is_subtracted_and_a_given_error_names_its_unit(capsys):
    product = points(sses_bias=("obs", [0.5, 0, -0.5], {"units": "K"}))
    assert observe(product, prior=ocean())["value"].tolist() == [19.5, 20, 20.5]
    assert "its sses_bias is subtracted" in capsys.readouterr().out
    assert observe(None, "observed.bias=sses_bias")["value"].tolist() == [19.5, 20, 20.5]
    product["sst"] = product["sst"].copy(data=np.full(3, 68.0)).assign_attrs(units="degF")
    assert observe(product, "observed.error_std=0.9", "observed.bias=0").loc[0, ["value", "error_std"]].tolist() == [
        20,
        0.5,
    ]
    assert "observed.error_std=0.9 is read in degF, which is 0.5 in degC" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "attributes", "owner"),
    [
        ("t2m_error", {}, {}),
        ("sigma", {}, {"ancillary_variables": "sigma"}),
        ("sigma", {"standard_name": "air_temperature standard_error"}, {}),
    ],
)
def test_another_variables_uncertainty_is_not_taken(name, attributes, owner):
    product = points(t2m=("obs", np.ones(3), owner), **{name: ("obs", np.ones(3), attributes)})
    product["sst"].attrs["standard_name"] = "sea_surface_temperature"
    with pytest.raises(SystemExit, match=r"observed.error_std"):
        observe(product, "observed.error_std=null", prior=ocean())


def test_units():
    same = [("degrees C", "degC"), ("psu", "1e-3"), ("PSU", "1"), ("meter second-1", "m s**-1"), ("mb", "hPa")]
    assert [conversion(*pair, "") for pair in same] == [(1, 0)] * len(same)
    others = [("hPa", "Pa"), ("MPa", "mPa"), ("K", "Celsius"), ("KM", "m"), ("g/kg", "kg kg-1")]
    assert [conversion(*pair, "") for pair in others] == [(100, 0), (1e9, 0), (1, -273.15), (1000, 0), (1e-3, 0)]
    for pair in [("m", "K"), ("s", "Hz"), ("degrees", "1"), ("furlongs of fog", "m")]:
        with pytest.raises(InputError, match="cannot convert"):
            conversion(*pair, "")


@pytest.mark.parametrize("name", ["sst_qc", "qc_sst"])
def test_a_linked_flag_that_cannot_be_read_is_refused_if_it_varies(name, capsys):
    product = points(**{name: ("obs", [0, 0, 0])})
    observe(product, prior=ocean())
    assert "warning" not in "".join(capsys.readouterr())
    product[name][1] = 7
    with pytest.raises(SystemExit, match=f"{name} holds 0, 7, and nothing says which are bad"):
        observe(product)
    assert len(observe(product, f"observed.accept={{{name}:[0]}}").query("status == 'used'")) == 2
    assert "warning" not in "".join(capsys.readouterr())
