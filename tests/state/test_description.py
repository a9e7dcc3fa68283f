"""The description of a state, and of its parts."""

import numpy as np
import pytest

from latentda.state.description import State, Variable
from latentda.state.grid import Levels, Vertical


@pytest.mark.parametrize("window", [np.s_[1:3, 2:], np.s_[::-1, :]])
def test_a_window_has_the_bounds_and_the_ground_of_its_own_cells(window):
    upper = 1 + np.arange(24.0).reshape(2, 3, 4)
    ground = 100 * np.arange(12.0).reshape(3, 4)
    levels = Levels("z", Vertical("z", np.array([10.0, 50]), "m", "up", "ground"), ground=ground.ravel())
    positions = np.moveaxis(np.indices((3, 4), float), 0, -1)
    wind = Variable("wind", ("z", "y", "x"), upper != 8, positions, (0.0, upper), levels=levels)
    part = State((wind,)).window(window)
    np.testing.assert_array_equal(part["wind"].levels.ground, ground[window].ravel())
    own = upper[:, *window]
    np.testing.assert_array_equal(part.clamp(np.full(part.size, 99.0)), own[own != 8])
