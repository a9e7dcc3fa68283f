"""The taper, and the spacing of cells."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from latentda.state.places import Frame, gaspari_cohn


def test_gaspari_cohn_values():
    result = gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 9]))
    np.testing.assert_allclose(result, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], atol=1e-14)


@pytest.mark.parametrize("kept", [1, 0.7])
@pytest.mark.parametrize("shape", [(1, 9), (12, 7), (40, 35)])
def test_the_spacing_is_the_median_distance_to_the_nearest_cell(shape, kept):
    rng = np.random.default_rng(0)
    cells = np.stack(np.meshgrid(*(rng.uniform(1, 3, length).cumsum() for length in shape)), -1).reshape(-1, 2)
    cells = cells[rng.uniform(size=len(cells)) < kept]
    assert Frame.of([cells], None).spacing == pytest.approx(np.median(np.sort(cdist(cells, cells))[:, 1]))
