"""The guaranteed bounds, against true errors and known flow rates."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    COMM,
    box,
    flux_error,
    integral,
    kellogg_error,
    norm_squared,
    owned,
    random_mesh,
    rate,
    sides,
    spe10,
    with_element,
)

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery


def ratios(problem, domain, error, **options):
    """The unknowns, and the bound over the error, on all levels."""
    run = amfem.levels(problem, domain, verbose=False, **options)
    pairs = [
        (r.solution.dofs, amfem.error_bound(r.solution).value / error(r.solution)) for r in run
    ]
    return np.array(pairs).T


@pytest.mark.parametrize("name", ["RT1", "RT2", "RT3", "BDM1", "BDM2"])
def test_l_shape(name):
    example = gallery.l_shape()
    dofs, found = ratios(
        with_element(example.problem, name),
        example.domain,
        lambda solution: (norm_squared(solution.flux) - example.energy) ** 0.5,
        max_dofs=2e4,
    )
    assert found.min() >= 1
    assert found[dofs > 1e4].max() <= 1.2


@pytest.mark.parametrize("name", ["RT1", "RT2"])
def test_fichera(name):
    """The energy is known only within a bracket, so each claim is held to its worse end."""
    example = gallery.fichera()
    for level in amfem.levels(with_element(example.problem, name), example.domain, max_dofs=1.5e4):
        bound, energy = amfem.error_bound(level.solution).value, norm_squared(level.solution.flux)
        assert bound**2 >= energy - 0.39790
    assert bound**2 <= 1.5**2 * (energy - 0.39807)


@pytest.mark.parametrize(("gamma", "name"), [(0.5, "RT1"), (0.1, "RT1"), (0.1, "RT2")])
def test_kellogg(gamma, name):
    example = gallery.kellogg(gamma=gamma)
    problem = with_element(example.problem, name)
    _, found = ratios(problem, example.domain, lambda s: kellogg_error(example, s), max_dofs=1.2e4)
    assert 1 <= found.min() <= found.max() <= 2


@pytest.mark.parametrize("make", [gallery.holes, gallery.tunnel, gallery.cavity])
def test_oscillating_sources(make):
    example = make()
    error = lambda solution: flux_error(solution, example.exact_flux, 10)  # noqa: E731
    dofs, found = ratios(example.problem, example.domain, error, max_dofs=2e4)
    assert found.min() >= 1
    assert found[dofs > 1e4].max() <= 1.5


def test_annulus():
    """The bound is for the meshed geometry, so the exact potential is prescribed on that."""
    example = gallery.annulus()
    problem = replace(example.problem, dirichlet=example.exact_potential)
    _, found = ratios(
        problem, example.domain, lambda s: flux_error(s, example.exact_flux), max_dofs=3e3
    )
    assert found.min() >= 1


def manufactured(dim, seed, varies=False):
    """Random waves under a random tensor. The numbers are Constants, so the seeds share forms."""
    rng = np.random.default_rng(seed)
    domain = sides(random_mesh(dim, 1 + seed % 2, seed))
    root = rng.normal(size=(dim, dim))
    values = root @ root.T + 0.2 * np.eye(dim), rng.uniform(-3, 3, (2, dim)), rng.uniform(0, 6, 2)

    def fields(x, msh=domain.mesh):
        K, waves, phases = (fem.Constant(msh, value) for value in values)
        K = K * (2 + ufl.sin(3 * x[0])) if varies else K
        u = sum(ufl.sin(ufl.dot(waves[i, :], x) + phases[i]) for i in range(2))
        return K, u, -K * ufl.grad(u)

    K, u, sigma = fields(ufl.SpatialCoordinate(domain.mesh))
    problem = amfem.MixedPoisson(ufl.div(sigma), K if varies else values[0], {"left": u}, sigma)
    if seed % 3 == 0:
        problem = replace(problem, dirichlet=u, neumann={"right": sigma})

    def error(solution):
        K, _, sigma = fields(ufl.SpatialCoordinate(solution.domain.mesh), solution.domain.mesh)
        gap = sigma - solution.flux
        return integral(ufl.dot(ufl.inv(K) * gap, gap) * ufl.dx(degree=14)) ** 0.5

    return problem, domain, error


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("dim", "name", "varies"),
    [
        (2, "RT1", False),
        (2, "RT2", True),
        (2, "BDM1", False),
        (3, "RT1", False),
        (3, "BDM1", False),
    ],
)
def test_random_problems(dim, name, varies, seed):
    problem, domain, error = manufactured(dim, seed, varies)
    _, found = ratios(with_element(problem, name), domain, error, max_levels=7 - dim)
    assert 1 <= found.min() <= found[-1] < 3


@pytest.mark.parametrize("method", ["hybrid", "saddle_point"])
def test_an_inexact_solve(method):
    problem, domain, error = manufactured(2, 1)
    domain = amfem.refine(amfem.refine(amfem.refine(domain)))
    options = {"pc_type": "none", "ksp_rtol": 0.3 if method == "hybrid" else 0.05}
    rough = amfem.solve(problem, domain, method=method, petsc_options=options)
    assert error(rough) > 2 * error(amfem.solve(problem, domain))
    assert 1 <= amfem.error_bound(rough).value / error(rough) < 3


@pytest.mark.parametrize("neumann", [None, 0.0])
def test_a_flux_that_is_a_gradient_but_out_of_balance(neumann):
    """Halving the flux leaves nothing for the conforming potential to find."""
    waves = ufl.sin if neumann is None else ufl.cos

    def u(x):
        return waves(np.pi * x[0]) * waves(np.pi * x[1])

    problem = amfem.MixedPoisson(lambda x: 2 * np.pi**2 * u(x), neumann=neumann, degree=2)
    solution = amfem.solve(problem, box(2, 12))
    solution.flux.x.array[:] /= 2
    error = flux_error(solution, lambda x: -ufl.grad(u(x)))
    assert 1 <= amfem.error_bound(solution).value / error < 1.2


def test_the_loop_stops_on_the_true_error():
    example = gallery.l_shape()
    problem = with_element(example.problem, "RT2")
    result = amfem.adapt(problem, example.domain, tol=1e-3, estimator="guaranteed")
    assert result.converged
    assert 5e-4 < (norm_squared(result.solution.flux) - example.energy) ** 0.5 <= 1e-3
    assert COMM.allreduce(owned(result.estimate.squared).sum()) == pytest.approx(
        result.estimate.value**2
    )


@pytest.mark.parametrize(("name", "power"), [("RT1", 2), ("RT2", 3), ("BDM2", 4)])
def test_the_postprocessed_potential_converges_faster(name, power):
    def u(x):
        return ufl.sin(2 * x[0] + x[1])

    problem = with_element(amfem.MixedPoisson(lambda x: 5 * u(x), dirichlet=u), name)
    found = []
    for n in (4, 8, 16):
        potential = amfem.solve(problem, box(2, n)).postprocessed_potential()
        found.append(
            norm_squared(potential - u(ufl.SpatialCoordinate(potential.function_space.mesh)), 12)
        )
    assert rate([4, 8, 16], np.sqrt(found), 0) == pytest.approx(power, abs=0.15)


def test_dirichlet_data_with_a_jump_has_no_bound():
    solution = amfem.solve(amfem.MixedPoisson(dirichlet={"left": 1, ...: 0}), sides(box(2, 3)))
    with pytest.raises(ValueError, match="infinite energy"):
        amfem.error_bound(solution)


@pytest.mark.parametrize("options", [None, {"pc_type": "jacobi", "ksp_rtol": 1e-3}])
def test_the_flow_through_a_checkerboard(options):
    """By Keller and Dykhne's duality it conducts as the geometric mean of its two materials."""
    domain = sides(box(2, 4)).tag_cells(dark=lambda x: (x[0] < 0.5) == (x[1] < 0.5))
    problem = amfem.MixedPoisson(0, {"dark": 9, ...: 1}, {"left": 5, "right": 3}, 0, degree=2)
    for level in amfem.levels(problem, domain, max_levels=8, petsc_options=options):
        lower, upper = amfem.flow_rate_bounds(level.solution, "right")
        assert lower <= 6 <= upper
    assert options or upper - lower < 0.02
    assert amfem.flow_rate_bounds(level.solution, "left") == pytest.approx(
        (-upper, -lower), abs=0.5 if options else 1e-8
    )


def test_spe10_lies_between_the_bounds():
    lower, upper = amfem.flow_rate_bounds(amfem.solve(*spe10()), "outlet")
    assert lower == pytest.approx(43.44125185)
    assert 49.96 < upper < 53


@pytest.mark.parametrize(
    ("data", "flow"),
    [
        ({"source": 1}, 1.5),
        ({"neumann": 0.1}, 0.9),
        ({"dirichlet": {"left": lambda x: 1 + x[1], "right": 0}}, 1.5),
        ({"dirichlet": {"left": 1, "right": 1}}, 0),
        ({"dirichlet": {"right": 1}}, 0),
        ({"dirichlet": {"left": 1}}, 0),
    ],
)
def test_flow_rate_bounds_hold_for_any_data(data, flow):
    problem = amfem.MixedPoisson(**{"dirichlet": {"left": 1, "right": 0}, "neumann": 0} | data)
    lower, upper = amfem.flow_rate_bounds(amfem.solve(problem, sides(box(2, 2))), "right")
    assert flow - 1e-9 < lower <= flow <= upper < flow + 1e-9
