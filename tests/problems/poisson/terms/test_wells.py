"""Balls of point sources that meet walls and other materials."""

import warnings

import numpy as np
import pytest
from support import unit_grid

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson


@pytest.mark.parametrize("dim", [2, 3])
def test_a_ball_does_not_reach_through_a_wall(dim):
    domain = unit_grid(4, dim).tag_facets(wall=lambda x: x[0] == 0.5).cut("wall")
    wells = [((0.49, 0.4, 0.3)[:dim], 1.0, 0.02)]
    problem = MixedPoisson(point_sources=wells, dirichlet={"xmin": 0, "xmax": 0}, neumann=0)
    solution = amfem.solve(problem, domain)
    assert np.allclose([solution.flow_rate("xmin"), solution.flow_rate("xmax")], [1, 0])


@pytest.mark.parametrize(("height", "count"), [(0.489, 0), (0.495, 1)])
def test_a_ball_that_spans_unlike_materials_is_warned_of(height, count):
    problem = MixedPoisson(
        point_sources=[((0.5, height), 1.0, 0.01)], permeability={"clay": 1e-6, ...: 1.0}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        amfem.solve(problem, unit_grid(4).tag_cells(clay=lambda x: x[1] > 0.5))
    assert sum("unlike materials" in str(warning.message) for warning in caught) == count
