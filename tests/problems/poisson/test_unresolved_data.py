"""Data and boundaries that the mesh does not resolve count in estimates and bounds."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reservoirs import grid
from support import box, flux_error, integral, norm_squared, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson, gallery

slow, serial = pytest.mark.slow, pytest.mark.serial


def disc(centre, radius, rate=1.0):
    centre = np.array(centre)[:, None]
    size = np.pi * radius**2 if len(centre) == 2 else 4 / 3 * np.pi * radius**3
    return lambda x: (((x[: len(centre)] - centre) ** 2).sum(axis=0) < radius**2) * rate / size


@pytest.mark.parametrize("rtol", [3e-3, pytest.param(1e-4, marks=[slow, serial])])
def test_a_source_that_ends_within_cells(rtol):
    problem = MixedPoisson(
        lambda x: 1.0 * (x[0] < 0.37), dirichlet={"right": 0}, neumann=0, degree=3
    )
    for level in amfem.levels(problem, sides(box(2, 4)), rtol=rtol, estimator="guaranteed"):
        error = flux_error(
            level.solution, lambda x: ufl.as_vector([ufl.min_value(x[0], 0.37), 0]), 14
        )
        assert error <= level.estimate.eta
    assert level.converged
    lower, upper = amfem.flow_rate_bounds(level.solution, "right")
    assert lower <= 0.37 <= upper < lower + 10 * rtol


@pytest.mark.parametrize(
    ("a", "k"),
    [
        (0.37, 1e-4),
        (0.501, 1e-2),
        *(
            pytest.param(a, k, marks=[slow, serial])
            for a in (0.3, 1 / 3, 0.4, 0.50001)
            for k in (1e-2, 1e4)
        ),
    ],
)
def test_a_material_that_ends_within_cells(a, k):
    problem = MixedPoisson(0, lambda x: np.where(x[0] < a, 1, k), {"left": 1, "right": 0}, 0)
    for level in amfem.levels(
        problem, sides(box(2, 4)), rtol=1e-4, max_levels=None, estimator="guaranteed"
    ):
        lower, upper = amfem.flow_rate_bounds(level.solution, "right")
        assert lower <= 1 / (a + (1 - a) / k) <= upper
        if level.solution.dofs > 3000:
            break
    assert upper < 1.1 * lower


@pytest.mark.parametrize("seed", [0, *(pytest.param(i, marks=[slow, serial]) for i in range(1, 5))])
def test_narrow_gaussians(seed):
    rng = np.random.default_rng(seed)
    centre, width = rng.uniform(0.3, 0.7, 2), 10 ** rng.uniform(-3, -1.3)

    def u(x, msh):
        offset = x - fem.Constant(msh, centre)
        return ufl.exp(-ufl.dot(offset, offset) / fem.Constant(msh, width**2))

    def source(x):
        squared = ((x[:2].T - centre) ** 2).sum(axis=1) / width**2
        return 4 * (1 - squared) * np.exp(-squared) / width**2

    result = amfem.adapt(
        MixedPoisson(source, degree=2), box(2, 2 + seed), tol=0.05, estimator="guaranteed"
    )
    error = flux_error(result.solution, lambda x: -ufl.grad(u(x, result.domain.mesh)))
    assert error <= result.estimate.eta <= 0.05
    assert norm_squared(result.solution.flux) == pytest.approx(np.pi, rel=0.06)


@pytest.mark.parametrize(
    "estimator", ["residual", pytest.param("guaranteed", marks=[slow, serial])]
)
def test_a_well_of_half_a_metre_in_a_kilometre(estimator):
    axis = np.linspace(0, 1000, 5)
    domain = amfem.Domain(grid(4e5 + axis, 6e6 + axis)).tag_boundary(all=lambda x: True)
    problem = MixedPoisson(disc([400_371.3, 6_000_618.9], 0.25), 1e-4, degree=2)
    result = amfem.adapt(problem, domain, rtol=0.05, estimator=estimator)
    assert result.converged
    assert result.solution.flow_rate("all") == pytest.approx(1, rel=0.02)


@slow
def test_a_ball_of_a_hundredth_of_the_cube():
    domain = amfem.Domain(box(3, 2)).tag_boundary(all=lambda x: True)
    result = amfem.adapt(MixedPoisson(disc([0.31, 0.58, 0.47], 0.005)), domain, max_dofs=3e4)
    lower, upper = amfem.flow_rate_bounds(result.solution, "all")
    assert 0.5 < lower <= 1 <= upper < 1.5


def test_narrow_boundary_data():
    inflow = {"left": lambda x: -1e3 * (abs(x[1] - 0.6131) < 5e-4), ...: 0.0}
    solution = amfem.solve(MixedPoisson(dirichlet={"right": 0}, neumann=inflow), sides(box(2, 2)))
    lower, upper = amfem.flow_rate_bounds(solution, "right")
    assert solution.flow_rate("right") > 0
    assert lower <= 1 <= upper
    bump = MixedPoisson(
        dirichlet={"left": lambda x: np.exp(-(((x[1] - 0.6131) / 1e-3) ** 2))}, neumann=0, degree=2
    )
    result = amfem.adapt(bump, sides(box(2, 2)), rtol=0.05, estimator="guaranteed")
    assert result.solution.norm() == pytest.approx(1, abs=0.05)  # as in a half plane


def test_wells_that_do_not_balance():
    first = disc([0.27, 0.31], 0.04)
    balanced, uneven = (
        MixedPoisson(lambda x, q=q: first(x) - disc([0.71, 0.66], 0.03, q)(x), neumann=0)
        for q in (1, 1.5)
    )
    assert abs(integral(ufl.div(amfem.solve(balanced, box(2, 8)).flux) * ufl.dx)) < 1e-12
    with pytest.raises(ValueError, match="does not balance"):
        amfem.solve(uneven, box(2, 8))


@pytest.mark.parametrize(
    ("degree", "estimator"),
    [(2, "residual"), (1, "guaranteed"), pytest.param(4, "guaranteed", marks=[slow, serial])],
)
def test_a_curved_boundary_counts(degree, estimator):
    example, rtol = gallery.annulus(), 0.05 if degree == 1 else 0.01
    for level in amfem.levels(
        replace(example.problem, degree=degree), example.domain, rtol=rtol, estimator=estimator
    ):
        lower, upper = amfem.flow_rate_bounds(level.solution, "outer")
        assert lower <= example.energy <= upper
        assert flux_error(level.solution, example.exact_flux) <= level.estimate.eta
    assert level.solution.flow_rate("outer") == pytest.approx(example.energy, rel=rtol**2)
    assert "<=" not in repr(level)


def test_pure_flux_data_that_balances_on_the_true_domain_only():
    problem = MixedPoisson(neumann={"inner": -2.0, "outer": 0.0}, source=-4 / 3)
    solution = amfem.adapt(problem, gallery.annulus().domain, max_dofs=3000).solution
    assert solution.flow_rate("inner") == pytest.approx(-4 * np.pi, rel=0.01)
