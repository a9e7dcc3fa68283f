"""What a DART observation sequence holds besides its values and places."""

from pathlib import Path

import numpy as np
import pytest
from files import obs_seq, ocean

import latentda as da
from latentda.observations.readers.obs_seq import read_obs_seq
from latentda.observations.readers.options import ReadingOptions

PATH = Path("obs_seq.out")


def with_external(*blocks):
    """Write one record for each block of lines, which DART puts between a record's type and its time."""
    obs_seq([([19, 0], index, 72, 5.0, 3) for index in range(len(blocks))])
    head, *tails = PATH.read_text().split("kind\n 16\n")
    PATH.write_text(head + "".join(f"kind\n 16\n{block}{tail}" for block, tail in zip(blocks, tails, strict=True)))


def test_external_forward_operators_are_read_across_lines_and_in_fortrans_notation():
    with_external("external_FO 4 1\n 1.5 2.5D+01 -3.0E-01\n 4.0\n", "", "external_FO 4 2\n 5.0 -888888.0 7.0\n 8.0\n")
    expected = [[1.5, 25, -0.3, 4], [np.nan] * 4, [5, np.nan, 7, 8]]
    np.testing.assert_array_equal(read_obs_seq(PATH, ReadingOptions(hofx=True)).predicted, expected)
    assert read_obs_seq(PATH, ReadingOptions()).predicted is None
    with_external("external_FO 2 1\n 1.0 2.0\n", "external_FO 3 2\n 1.0 2.0 3.0\n")
    with pytest.raises(da.InputError, match="not numbers of one ensemble"):
        read_obs_seq(PATH, ReadingOptions(hofx=True))


@pytest.mark.parametrize("value", [0.0352, 35.2])
def test_a_salinity_is_the_same_in_kilograms_per_kilogram_and_near_35(value):
    obs_seq([([value, 0], 0, 72, 5.0, 3)])
    PATH.write_text(PATH.read_text().replace("TEMP", "FLOAT_SALINITY"))
    salt = (ocean()["temp"] + 15).assign_attrs(units="psu", standard_name="sea_water_salinity")
    feedback = da.assimilate(
        salt.to_dataset(name="salt"), PATH, state={"types": {"FLOAT_SALINITY": "salt"}}, dry_run=True
    ).feedback
    assert feedback["status"][0] == "used"
    assert (feedback["value"][0], feedback["error_std"][0]) == pytest.approx((35.2, 0.5 * 35.2 / value))


def test_copies_give_the_errors_and_the_biases_and_a_named_flag_decides():
    copies = "observation", "own error", "own bias"
    obs_seq([([19, 0.1, -0.3, 0], 0, 72, 5.0, 3), ([18, 0.2, 0.4, 7], 1, 72, 5.0, 3)], copies, ["Data QC"])
    assert read_obs_seq(PATH, ReadingOptions()).flagged.tolist() == [False, True]
    records = read_obs_seq(PATH, ReadingOptions(error_std="own error", bias="own bias", accept={"Data QC": [7]}))
    assert records.columns["error_std"].tolist() == [0.1, 0.2] and records.columns["bias"].tolist() == [-0.3, 0.4]
    assert records.flagged.tolist() == [True, False]
