"""Profiles of the potential on a part with a total flow, and where such a part may lie."""

import warnings

import numpy as np
import pytest
from support import assert_holds, grid, unit_grid

import dolfinx_amfem as amfem
from dolfinx_amfem import MeanPotential, MixedPoisson


def well(flow):
    return MixedPoisson(
        permeability=1e-9,
        body_force=[0, -9810.0],
        total_flow={"xmin": flow},
        dirichlet={"xmax": lambda x: 9810 * (20 - x[1])},
        neumann=0.0,
        degree=2,
    )


def section():
    return grid(np.linspace(0, 100, 6), [0, 10, 20])


def test_gravity_along_a_screen_without_a_profile_is_warned_of():
    with pytest.warns(UserWarning, match="body_force has a part along.*profile"):
        amfem.solve(well(0.0), section())


@pytest.mark.parametrize("flow", [0.0, 2e-6])
def test_a_hydrostatic_profile_drives_no_flow_along_the_screen(flow):
    problem = well((flow, lambda x: -9810 * x[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = amfem.solve(problem, section())
    assert np.allclose(solution.flux_at([[0, 1], [0, 19]]), [-flow / 20, 0], atol=1e-15)
    assert_holds(problem, section(), MeanPotential("xmin"), 98100 - 5e9 * flow, 1e-8)


@pytest.mark.parametrize("flow", [1.1, 1.3, 1.7, 2.0])
def test_rounding_of_its_potential_is_no_jump(flow):
    robin = {"xmax": (1.0, 2.001 * flow)}
    problem = MixedPoisson(total_flow={"xmin": flow}, robin=robin, neumann=0.0)
    assert_holds(problem, unit_grid(3, 3), MeanPotential("xmin"), 0.001 * flow, 1e-6)


def test_touching_dirichlet_boundary_is_named_as_the_cause():
    problem = MixedPoisson(total_flow={"xmin": -1.0}, dirichlet={"ymax": 0.0}, neumann=0.0)
    with pytest.raises(ValueError, match="total_flow"):
        amfem.adapt(problem, unit_grid(4), rtol=0.05, verbose=False)
