"""Ordinary problems on domains that are periodic in some directions, or in all."""

import numpy as np
import pytest
from periodic import block_cell
from support import assert_holds, unit_grid

import dolfinx_amfem as amfem


def wave(x):
    return np.sin(2 * np.pi * x[0] + 1)


@pytest.mark.parametrize("estimator", ["residual", "guaranteed"])
def test_a_wave_decays_across_a_strip(estimator):
    problem = amfem.MixedPoisson(dirichlet={"ymin": wave}, neumann={"ymax": 0.0}, degree=3)
    domain = unit_grid(2).make_periodic((1, 0))
    result = amfem.adapt(problem, domain, rtol=2e-3, estimator=estimator, verbose=False)
    x = np.array([[0, 0.1], [1, 0.1], [0.4, 0.3]])
    exact = wave(x.T) * np.cosh(2 * np.pi * (1 - x[:, 1])) / np.cosh(2 * np.pi)
    np.testing.assert_allclose(result.solution.potential_at(x), exact, atol=1e-3)
    assert result.converged
    for tag in ("xmin", "xmax"):
        flow = result.solution.flow_rate(tag, direction=(1, 0))
        assert flow == pytest.approx(-np.cos(1) * np.tanh(2 * np.pi), rel=1e-3)


def test_the_flow_across_a_strip_has_a_bracket():
    """Obnosov's cell is symmetric about y = 0, wherever it starts along x."""
    K = np.ones((4, 4))
    K[[0, 3], 1:3] = 10
    grid = amfem.Domain.from_grid([0, 0.1, 0.3, 0.6, 1], np.linspace(0, 1, 5), K=K)
    problem = amfem.MixedPoisson(0.0, grid.fields["K"], {"ymin": 1.0, "ymax": 0.0}, degree=3)
    domain = grid.make_periodic((1, 0))
    assert_holds(problem, domain, amfem.FlowRate("ymax"), (31 / 13) ** 0.5, 1e-4)


def test_a_body_force_gives_the_field_of_a_mean_gradient():
    cell = block_cell("laminate", (0.3, 0.17))
    problem = amfem.MixedPoisson(permeability=cell.permeability, body_force=(1.0, 0.0))
    solution = amfem.solve(problem, cell.domain)
    flows = [solution.flow_rate("xmin", (1, 0)), solution.flow_rate("ymin", (0, 1))]
    np.testing.assert_allclose(flows, cell.exact[0], rtol=1e-10)


def test_without_a_boundary_the_potential_floats():
    domain = unit_grid(4).make_periodic((1, 0), (0, 1)).tag_cells(left=lambda x: x[0] < 0.5)
    problem, mean = amfem.MixedPoisson(wave, degree=3), np.cos(1) / (2 * np.pi**3)
    assert_holds(problem, domain, amfem.MeanPotential("left"), mean, 1e-4)
    with pytest.raises(ValueError, match="does not balance"):
        amfem.solve(amfem.MixedPoisson(1.0), domain)


def test_a_well_reaches_across_the_sides():
    domain, heads = unit_grid(8).make_periodic((1, 0)), []
    for x in (0.05, 0.55):
        problem = amfem.MixedPoisson(point_sources=[((x, 0.4), 1.0, 0.2)], degree=3)
        points = np.array([[(x + step) % 1, 0.4] for step in (-0.1, 0.1, 0.4)])
        heads.append(amfem.solve(problem, domain).potential_at(points))
    np.testing.assert_allclose(*heads, rtol=1e-6)


def test_a_point_beside_a_row_of_wells():
    """Outside their balls, wells midway between held lines each give −ln tanh(π|x|/2) / 2π."""
    domain = unit_grid(4).make_periodic((1, 0))
    problem = amfem.MixedPoisson(point_sources=[((0.02, 0.5), 1.0, 0.08)], degree=3)
    exact = -np.log(np.tanh(np.pi / 2 * np.abs(0.9 + np.arange(-15, 15)))).sum() / (2 * np.pi)
    assert_holds(problem, domain, amfem.PotentialAt((0.92, 0.5)), exact, 0.01)
    with pytest.raises(ValueError, match="on a side of the periodic cell"):
        amfem.adapt(problem, domain, goal=amfem.PotentialAt((1, 0.2)), rtol=0.01, verbose=False)


def test_a_body_of_revolution_may_be_periodic_along_its_axis():
    domain = unit_grid(3).make_periodic((0, 1))
    problem = amfem.MixedPoisson(neumann=0.0, body_force=(0.0, 2.0), axisymmetric=True, degree=3)
    assert amfem.solve(problem, domain).flow_rate("ymax", (0, 1)) == pytest.approx(2 * np.pi)


def test_glued_sides_take_no_condition():
    with pytest.raises(ValueError, match="interior facets"):
        amfem.solve(amfem.MixedPoisson(dirichlet={"xmin": 0.0}), unit_grid(3).make_periodic((1, 0)))
