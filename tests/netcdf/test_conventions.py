from cf_xarray.criteria import coordinate_criteria

from latentda.netcdf.conventions import MARKS


def test_the_marks_of_coordinates_are_those_that_cf_xarray_knows():
    assert len(MARKS) == 7
    for kind, marks in MARKS.items():
        theirs = {key: set(values) for key, values in coordinate_criteria[kind].items() if key != "long_name"}
        assert {key: set(values) for key, values in marks.items()} == theirs
