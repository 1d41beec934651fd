"""`solve` warns where a thin layer makes the potential swing."""

import warnings

import pytest
from in_time import square

import dolfinx_amfem as amfem


def euler_step(dt, degree, wall=1000.0):
    problem = amfem.MixedPoisson(300 / dt, 1, {"xmin": wall}, 0, degree=degree, reaction=1 / dt)
    return amfem.solve(problem, square(8))


@pytest.mark.parametrize(("degree", "dt"), [(1, 1e-4), (2, 1e-4), (2, 1e-6)])
def test_a_step_that_is_too_short_for_its_mesh_is_not_silent(degree, dt):
    with pytest.warns(RuntimeWarning, match="between 300 and 1000.*evolve"):
        solution = euler_step(dt, degree)
    assert solution.potential_at([(x / 100, 0.43) for x in range(13)]).min() < 290


@pytest.mark.parametrize(("dt", "wall"), [(1e-2, 1000.0), (1e-6, 300.0)])
def test_a_resolved_layer_or_none_gives_no_warning(dt, wall):
    with warnings.catch_warnings(action="error"):
        solution = euler_step(dt, 2, wall)
    assert solution.potential_at([(x / 100, 0.43) for x in range(13)]).min() > 299.99
