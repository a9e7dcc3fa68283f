"""Points find their cells on regular and curvilinear grids."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from latentda.observations.placing.cells import bilinear, locate
from latentda.state.grid import GEOGRAPHIC, Grid


def geographic(lat, lon, skew=0.0):
    """A skew makes the grid curvilinear."""
    north, east = np.meshgrid(lat, lon, indexing="ij")
    return Grid(
        north.shape, GEOGRAPHIC, {"lat": north + skew * np.sin(np.radians(east)), "lon": east + skew * north}, ()
    )


def cells_of(grid, points):
    lat, lon = np.array(points, float).T
    found = locate(grid, GEOGRAPHIC, {"lat": lat, "lon": lon})
    return [
        divmod(int(cell), grid.shape[1]) if inside else None
        for inside, cell in zip(found.inside, found.cell, strict=True)
    ]


@pytest.mark.parametrize("skew", [0, 1e-3])
def test_seams_poles_and_gaps(skew):
    globe = geographic(np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10), skew)
    assert cells_of(globe, [(3, -4), (3, 354), (89.9, 101), (-90, 0)])[:3] == [(9, 0), (9, 35), (17, 10)]
    assert None not in cells_of(globe, [(-90, 0), (89.99, 355)])
    across = geographic(np.arange(5.0), [-179.0, -178, -177, 177, 178, 179, 180], skew)
    assert cells_of(across, [(2, 181.2), (2, 0), (2, -170), (2, 176.7), (4.7, 178)]) == [
        (2, 0),
        None,
        None,
        (2, 3),
        None,
    ]
    holed = geographic(np.arange(9.0), np.arange(9.0), 1e-3)
    holed.coordinates["lat"][3:6, 3:6] = np.nan
    assert cells_of(holed, [(4, 4), (4, 2.8), (4, 2.4)]) == [None, None, (4, 2)]


@given(st.floats(10, 14), st.floats(20, 25), st.sampled_from([0, 0.05]), st.booleans())
def test_bilinear_weights_give_back_the_point(lat, lon, skew, descending):
    grid = geographic(np.arange(9.0, 16)[:: -1 if descending else 1], np.arange(18.0, 28), skew)
    cells, weights = bilinear(locate(grid, GEOGRAPHIC, {"lat": np.array([lat]), "lon": np.array([lon])}), grid.shape)
    found = [(grid.coordinates[role].ravel()[cells] * weights).sum() for role in GEOGRAPHIC]
    np.testing.assert_allclose(found, [lat, lon], atol=3e-3 if skew else 1e-9)
