"""All terms and goals on domains with curved cells, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bent import at_radius, onto_sphere, ring, shell, straight_ring
from support import all_brackets, assert_holds, integral, rate

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson

COAX = MixedPoisson(dirichlet={"inner": 1.0, "outer": 0.0}, neumann=0.0)
CAPACITANCE = 2 * np.pi / np.log(2)


@pytest.mark.parametrize(
    ("degree", "rtol", "most"), [(1, 1e-3, 20_448), (2, 1e-6, 20_448), (3, 1e-8, 23_946)]
)
def test_the_coaxial_line_closes_at_the_optimal_rate(degree, rtol, most):
    problem = replace(COAX, degree=degree)
    dofs, halves = assert_holds(problem, ring(), FlowRate("outer"), CAPACITANCE, rtol)
    assert dofs[-1] <= most and rate(dofs, halves, 300) > 0.9 * degree


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "rtol", "most"), [(2, 1e-4, 67_420), (3, 1e-6, 108_084)])
def test_a_spherical_shell(degree, rtol, most):
    dofs, _ = assert_holds(replace(COAX, degree=degree), shell(), FlowRate("outer"), np.pi, rtol)
    assert dofs[-1] <= most


def test_a_curved_interface_far_from_the_origin():
    centre = (4e5, 5e6, 0)
    domain = straight_ring(centre=centre).tag_cells(
        core=lambda x: np.hypot(x[0] - 4e5, x[1] - 5e6) < 1.45
    )
    domain = domain.tag_facets(middle=at_radius(1.5, centre))
    radii = {"inner": 1, "middle": 1.5, "outer": 2}
    domain = domain.bend({tag: onto_sphere(radius, centre) for tag, radius in radii.items()})
    problem = replace(COAX, permeability={"core": 1e-12, ...: 1e-9}, degree=2)
    exact = 2 * np.pi / (1e12 * np.log(1.5) + 1e9 * np.log(2 / 1.5))
    assert_holds(problem, domain, FlowRate("outer"), exact, 1e-5)


K, FORCE = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([0.3, -1.0])


def potential(x):
    return x[0] ** 2 + x[0] * x[1] + 3


def flux(x):
    return -K @ (np.array([2 * x[0] + x[1], x[0]]) - FORCE[:, None])


def outflow(x):
    return (flux(x) * x[:2]).sum(axis=0) / np.hypot(x[0], x[1])


ALL_TERMS = MixedPoisson(
    permeability=K,
    body_force=FORCE,
    reaction=2.0,
    source=lambda x: 2 * potential(x) - 5,
    neumann={"inner": flux},
    robin={"outer": (3.0, lambda x: potential(x) - outflow(x) / 3)},
    degree=2,
)


@pytest.mark.parametrize(
    ("goal", "exact"),
    [(FlowRate("outer"), -20 * np.pi), (MeanPotential("inner"), 3.5), (MeanPotential("all"), 4.25)],
)
def test_all_terms(goal, exact):
    assert_holds(ALL_TERMS, ring().tag_cells(all=lambda x: True), goal, exact, 1e-5)


def test_a_total_flow_and_a_floating_potential():
    problem = MixedPoisson(total_flow={"inner": -1.0}, neumann={"outer": 1 / (4 * np.pi)}, degree=2)
    mean_of_log = (2 * np.log(2) - 0.75) / 1.5
    assert_holds(problem, ring(), MeanPotential("inner"), mean_of_log / (2 * np.pi), 1e-5)


@pytest.mark.parametrize("estimator", ["residual", "guaranteed"])
def test_estimates_of_the_error_that_ufl_measures(estimator):
    problem = replace(COAX, degree=2)
    for level in amfem.levels(problem, ring(), estimator=estimator, max_levels=3, verbose=False):
        x = ufl.SpatialCoordinate(level.solution.domain.mesh)
        miss = level.solution.flux - x / ufl.dot(x, x) / np.log(2)
        error = integral(ufl.dot(miss, miss) * ufl.dx(degree=12)) ** 0.5
        assert error <= level.history[-1].eta <= (1.5 if estimator == "guaranteed" else 60) * error


@pytest.mark.slow
def test_the_saddle_point_solver_agrees():
    first, second = (amfem.solve(ALL_TERMS, ring(), method=m) for m in ("hybrid", "saddle_point"))
    assert np.isclose(first.norm(), second.norm(), rtol=1e-9)
    points = [[1.01, 0.1], [-1.2, 1.5]]
    assert np.allclose(first.potential_at(points), second.potential_at(points), rtol=1e-9)


@pytest.mark.parametrize("distance", [1.12, 1.5, 1.96])
def test_a_well_is_a_ball_in_the_true_domain(distance):
    """The last one lies beyond the polygon. The harmonic ln r / ln 2 shares out the rate."""
    position = distance * np.array([np.cos(np.pi / 12), np.sin(np.pi / 12)])
    problem = MixedPoisson(point_sources=[(position, 2.0, 0.03)], degree=2)
    exact = 2 * np.log(distance) / np.log(2)
    assert_holds(problem, ring(), FlowRate("outer"), exact, 1e-3)


def test_the_geometry_is_named_among_the_assumptions():
    result = all_brackets(COAX, ring(), FlowRate("outer"), max_levels=1)[-1]
    assert any("mapped by polynomials" in sentence for sentence in result.assumptions)
    assert not any("polygon" in sentence for sentence in result.assumptions)
