"""Published and classical problems of groundwater and heat flow, with the default settings."""

from dataclasses import replace

import numpy as np
import pytest
from reservoirs import grid
from scipy.special import ellipk, i1, k0
from support import box, create_mesh, rate, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson, gallery

pytestmark = pytest.mark.slow


def holds(result, value, slack=0.0):
    return result.converged and result.goal.lower - slack <= value <= result.goal.upper + slack


def test_nafems_t4():
    domain = amfem.Domain(grid(np.linspace(0, 0.6, 4), np.linspace(0, 1, 6))).tag_boundary(
        hot=lambda x: x[1] < 1e-9, side=lambda x: x[0] > 0.6 - 1e-9, top=lambda x: x[1] > 1 - 1e-9
    )
    problem = MixedPoisson(
        0, 52, {"hot": 100}, 0, degree=2, robin=dict.fromkeys(("side", "top"), (750, 0))
    )
    result = amfem.adapt(problem, domain, rtol=2e-3)
    assert result.solution.potential_at([[0.6, 0.2]]) == pytest.approx([18.254], abs=2e-3)


def test_iso_10211_case_2():
    def aluminium(x):
        x, y = 1e3 * x[:2]
        return (y < 1.5) | ((x < 1.5) & (y < 36.5)) | ((x < 15) & (y > 35) & (y < 36.5))

    msh = grid(np.array([0, 1.5, 15, 500]) / 1e3, np.array([0, 1.5, 35, 36.5, 41.5, 47.5]) / 1e3)
    domain = amfem.Domain(msh).tag_boundary(
        out=lambda x: x[1] > 0.04749, room=lambda x: x[1] < 1e-9
    )
    domain = domain.tag_cells(
        concrete=lambda x: x[1] > 0.0415,
        wood=lambda x: (x[0] < 0.015) & (x[1] > 0.0365) & (x[1] < 0.0415),
        aluminium=aluminium,
    )
    K = {"concrete": 1.15, "wood": 0.12, "aluminium": 230, ...: 0.029}
    problem = MixedPoisson(0, K, neumann=0, robin={"out": (1 / 0.06, 0), "room": (1 / 0.11, 20)})
    result = amfem.adapt(problem, domain, goal=FlowRate("out"), rtol=2e-3)
    assert 9.4 < result.goal.lower < result.goal.upper < 9.6
    points = [
        (0, 47.5),
        (500, 47.5),
        (0, 41.5),
        (15, 41.5),
        (500, 41.5),
        (0, 36.5),
        (15, 36.5),
        (0, 0),
        (500, 0),
    ]
    expected = [7.1, 0.8, 7.9, 6.3, 0.8, 16.4, 16.3, 16.8, 18.3]
    plain = amfem.adapt(problem, domain, max_dofs=3e4)
    for solution in (result.solution, plain.solution):
        assert solution.potential_at(np.array(points) / 1e3) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("depth", [5, 2.5])
def test_harr_sheet_pile(depth):
    domain = amfem.Domain(grid(np.linspace(-80, 80, 9), np.linspace(-10, 0, 5)))
    domain = domain.tag_facets(pile=lambda x: (abs(x[0]) < 1e-9) & (x[1] > -depth - 1e-9))
    domain = domain.tag_boundary(
        upstream=lambda x: (x[1] > -1e-9) & (x[0] < 1e-9),
        downstream=lambda x: (x[1] > -1e-9) & (x[0] > -1e-9),
    )
    problem = MixedPoisson(dirichlet={"upstream": 1, "downstream": 0}, neumann=0, degree=2)
    result = amfem.adapt(problem, domain.cut("pile"), goal=FlowRate("downstream"), rtol=1e-5)
    modulus = np.sin(np.pi * depth / 20)
    assert holds(result, ellipk(1 - modulus**2) / ellipk(modulus**2) / 2, 1e-9)


def test_obnosov_cell():
    domain = sides(box(2, 4)).tag_cells(core=lambda x: (abs(x[:2] - 0.5) < 0.25).all(axis=0))
    problem = MixedPoisson(0, {"core": 10, ...: 1}, {"left": 1, "right": 0}, 0, degree=2)
    assert holds(amfem.adapt(problem, domain, goal=FlowRate("right"), rtol=1e-5), (31 / 13) ** 0.5)


def test_square_coaxial_line():
    points = np.indices((5, 5)).reshape(2, -1).T / 2 - 1
    firsts = [5 * i + j for i, j in np.ndindex(4, 4) if {i, j} - {1, 2}]
    cells = [[a, a + step, a + 6] for a in firsts for step in (1, 5)]
    used, cells = np.unique(cells, return_inverse=True)
    domain = amfem.Domain(create_mesh(points[used], cells.reshape(-1, 3)))
    domain = domain.tag_boundary(core=lambda x: abs(x).max(axis=0) < 0.6)
    problem = MixedPoisson(dirichlet={"core": 1, ...: 0}, degree=2)
    result = amfem.adapt(problem, domain, goal=FlowRate("core"), rtol=3e-8)
    assert holds(result, -10.2340926, 5e-8)
    dofs, halves = zip(*((record.dofs, record.eta) for record in result.history), strict=True)
    # Twice that of the flux. On fewer unknowns the corners still dominate, and the rate is higher.
    assert rate(dofs, halves, 10_000) == pytest.approx(2, abs=0.3)


def test_thiem_well():
    example, flow = gallery.annulus(), 0.02
    problem = MixedPoisson(0, 1e-3, {"outer": 30.0}, total_flow={"inner": flow}, degree=2)
    result = amfem.adapt(problem, example.domain, goal=MeanPotential("inner"), tol=1e-3)
    assert holds(result, 30 - flow * np.log(2) / (2 * np.pi * 1e-3))
    assert not result.estimate.is_guaranteed


def test_a_well_in_a_leaky_aquifer():
    """De Glee's drawdown. The boundary is twenty leakage lengths away."""
    T, length, flow, radius = 1e-2, 250.0, 0.05, 0.2
    axis = np.linspace(-5000, 5000, 5)
    problem = MixedPoisson(
        100 * T / length**2,
        T,
        neumann=0,
        degree=2,
        reaction=T / length**2,
        point_sources=[((5e5 + 3, 6e6 - 7), -flow, radius)],
    )
    result = amfem.adapt(problem, grid(5e5 + axis, 6e6 + axis), rtol=5e-3)
    r = np.array([1.0, 30, 400])
    drawdown = flow / (2 * np.pi * T) * k0(r / length) * 2 * i1(radius / length) * length / radius
    heads = result.solution.potential_at(np.column_stack([5e5 + 3 + r, np.full(3, 6e6 - 7)]))
    assert 100 - heads == pytest.approx(drawdown, rel=2e-3)


@pytest.mark.serial
def test_a_goal_needs_fewer_unknowns():
    """A sink with a sharp rim drives a strong singularity, five widths away from the gauge."""
    domain = amfem.Domain(grid(np.linspace(0, 8, 33), np.linspace(0, 1, 5))).tag_boundary(
        sink=lambda x: (x[1] < 1e-9) & (abs(x[0] - 0.75) < 0.251),
        drain=lambda x: (x[1] > 1 - 1e-9) & (abs(x[0] - 1.5) < 0.501),
        gauge=lambda x: (x[1] < 1e-9) & (abs(x[0] - 7.25) < 0.251),
        river=lambda x: (x[1] > 1 - 1e-9) & (abs(x[0] - 6.5) < 0.251),
    )
    problem = MixedPoisson(
        dirichlet={"sink": -1e3, "drain": 0, "river": 1, "gauge": 0}, neumann=0, degree=2
    )
    result = amfem.adapt(problem, domain, goal=FlowRate("gauge"), rtol=4e-3)
    for_flux = amfem.adapt(problem, domain, max_dofs=2.3 * result.solution.dofs)
    lower, upper = amfem.flow_rate_bounds(for_flux.solution, "gauge")
    assert upper - lower > 2 * result.estimate.eta
    fine = amfem.adapt(replace(problem, degree=3), domain, goal=FlowRate("gauge"), rtol=1e-3)
    assert holds(result, fine.goal.value)
    assert lower < fine.goal.value < upper
