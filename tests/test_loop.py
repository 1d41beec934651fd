import gc
import weakref
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    COMM,
    box,
    create_mesh,
    eta_rate,
    flux_error,
    imbalance,
    kellogg_error,
    norm_squared,
    owned,
    owned_corners,
    rate,
    sides,
    volume,
    with_element,
)

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery

refinements = pytest.mark.parametrize("refinement", ["plaza", "nvb"])


def errors(example, measure, problem=None, **options):
    """The unknowns, the estimates and the errors of all levels."""
    run = amfem.levels(problem or example.problem, example.domain, verbose=False, **options)
    return np.array([(r.solution.dofs, r.estimate.eta, measure(r.solution)) for r in run]).T


def l_shape_error(solution):
    return (norm_squared(solution.flux) - 0.214075802687) ** 0.5


@refinements
@pytest.mark.parametrize(
    ("name", "optimal", "overestimate"),
    [("RT1", 0.5, 3.7), ("RT2", 1, 5.9), ("RT3", 1.5, None), ("BDM1", 1, 5.9), ("BDM2", 1.5, None)],
)
def test_optimal_rates_on_the_l_shape(refinement, name, optimal, overestimate):
    example = gallery.l_shape()
    problem = with_element(example.problem, name)
    dofs, eta, error = errors(example, l_shape_error, problem, max_dofs=3e4, refinement=refinement)
    for values in (eta, error):  # higher degrees start out faster than their asymptotic rate
        assert 0.95 * optimal < rate(dofs, values, 5000) < 1.25 * optimal
    if overestimate:
        assert eta[-1] / error[-1] == pytest.approx(overestimate, rel=0.12)


def test_uniform_refinement_is_slow_on_the_l_shape():
    example = gallery.l_shape()
    problem = with_element(example.problem, "RT2")
    dofs, _, error = errors(example, l_shape_error, problem, max_levels=5, theta=1)
    assert rate(dofs, error, 3000) == pytest.approx(1 / 3, abs=0.02)


def test_the_energy_of_the_l_shape():
    example = gallery.l_shape()
    result = amfem.adapt(with_element(example.problem, "RT3"), example.domain, tol=2e-5)
    assert result.converged
    assert result.estimate.eta <= 2e-5 < result.history[-2].eta
    assert norm_squared(result.solution.flux) == pytest.approx(0.214075802687, abs=2e-11)


@refinements
def test_fichera(refinement):
    example = gallery.fichera()
    result = amfem.adapt(example.problem, example.domain, max_dofs=3e5, refinement=refinement)
    assert eta_rate(result, 2e4) == pytest.approx(1 / 3, abs=0.04)
    assert 0.39790 < norm_squared(result.solution.flux) < 0.41


def test_kellogg():
    mild, harsh = gallery.kellogg(gamma=0.5), gallery.kellogg(gamma=0.1)
    assert mild.problem.permeability["high"] == pytest.approx(5.8284271247461907)
    assert harsh.problem.permeability["high"] == pytest.approx(161.4476387975881)
    dofs, eta, error = errors(mild, lambda s: kellogg_error(mild, s), max_dofs=3e4)
    assert (rate(dofs, eta), rate(dofs, error)) == pytest.approx((0.5, 0.5), abs=0.05)
    dofs, eta, error = errors(harsh, lambda s: kellogg_error(harsh, s), max_dofs=4e4)
    assert (np.diff(error) < 0).all()
    assert rate(dofs, error, 5000) > 0.35


@pytest.mark.parametrize("make", [gallery.l_shape, gallery.kellogg])
def test_iterations_stay_flat(make):
    example = make()
    result = amfem.adapt(example.problem, example.domain, max_dofs=1e5, economical=False)
    counts = [record.iterations for record in result.history if record.dofs > 10_000]
    assert 4 < min(counts) <= max(counts) < 20


def test_economy_costs_neither_accuracy_nor_balance():
    example = gallery.l_shape()
    plain, quick = (
        amfem.adapt(example.problem, example.domain, tol=0.022, economical=economical)
        for economical in (False, True)
    )
    assert 0.9 * 0.022 < quick.estimate.eta <= 0.022
    assert quick.solution.dofs < plain.solution.dofs
    costs = [r.estimate.eta * r.solution.dofs**0.5 for r in (plain, quick)]
    assert costs[1] == pytest.approx(costs[0], rel=0.03)
    assert quick.history[-2].iterations < plain.history[-2].iterations / 2
    for result in (quick, amfem.adapt(example.problem, example.domain, max_dofs=3e4)):
        assert imbalance(result.solution, 1.0) < 1e-9


def test_levels_are_the_four_steps_by_hand():
    example = gallery.l_shape()
    domain = example.domain
    for level in amfem.levels(example.problem, domain, max_levels=4, imbalance=None):
        solution = amfem.solve(example.problem, domain)
        estimate = amfem.estimate(solution)
        marked = amfem.mark_dorfler(estimate.eta_squared, 0.7)
        record = level.history[-1]
        assert (record.dofs, record.eta) == pytest.approx((solution.dofs, estimate.eta))
        assert record.marked == (COMM.allreduce(len(marked)) if record.level < 3 else 0)
        domain = amfem.refine(domain, marked)


def test_rtol_is_relative_to_the_energy():
    example = gallery.l_shape()
    result = amfem.adapt(
        replace(example.problem, source=1e6, permeability=4), example.domain, rtol=0.2
    )
    norm = 1e6 * (example.energy / 4) ** 0.5
    assert result.estimate.eta < 0.2 * 1.01 * norm < 1.02 * result.history[-2].eta


@pytest.mark.parametrize("limit", [{"max_dofs": 500}, {"max_levels": 3}])
def test_a_limit_returns_the_last_level_with_a_warning(limit):
    example = gallery.l_shape()
    with pytest.warns(RuntimeWarning, match=next(iter(limit))):
        result = amfem.adapt(example.problem, example.domain, tol=1e-9, **limit)
    assert not result.converged
    assert len(result.history) == 3 or result.history[-2].dofs < 500 <= result.solution.dofs


@pytest.mark.parametrize("shift", [0, 1e6])
def test_the_limit_of_floating_point(shift):
    def at_corner(estimate, theta):
        corners = owned_corners(estimate.eta_squared.function_space.mesh)[..., :2]
        return np.flatnonzero((corners == shift).all(axis=2).any(axis=1))

    msh = create_mesh(shift + np.array([[0, 0], [1, 0], [0, 1]]), [[0, 1, 2]])
    options = {"refinement": "nvb", "bisections": 2 if shift else 6, "marking": at_corner}
    with pytest.warns(RuntimeWarning, match="floating point"):
        result = amfem.adapt(amfem.MixedPoisson(1.0), msh, tol=1e-9, **options)
    assert not result.converged
    assert volume(result.domain) == pytest.approx(0.5)
    assert result.estimate.eta == pytest.approx(result.history[10].eta, rel=1e-3)


def test_an_error_on_a_later_level_keeps_the_last():
    def source(x):
        return np.where(np.hypot(x[0], x[1]) < 1e-3, np.nan, 1)

    with pytest.raises(ValueError, match="not finite") as caught:
        amfem.adapt(amfem.MixedPoisson(source), gallery.l_shape().domain, tol=1e-9)
    assert len(caught.value.result.history) > 2


def test_reports_come_from_rank_zero_and_can_be_silenced(capsys):
    example = gallery.l_shape()
    amfem.adapt(example.problem, example.domain, max_levels=3, verbose=False)
    assert capsys.readouterr().out == ""
    amfem.adapt(example.problem, example.domain, max_levels=3)
    assert len(capsys.readouterr().out.splitlines()) == (4 if COMM.rank == 0 else 0)


def test_old_meshes_are_let_go():
    example, meshes = gallery.l_shape(), []
    gc.disable()  # at once, and not when the collector happens to run
    try:
        for level in amfem.levels(example.problem, example.domain, max_levels=6):
            meshes.append(weakref.ref(level.domain.mesh))
            assert all(old() is None for old in meshes[1:-1])
    finally:
        gc.enable()


@refinements
@pytest.mark.parametrize("method", ["hybrid", "saddle_point"])
@pytest.mark.parametrize("estimator", ["residual", "guaranteed"])
def test_two_triangles_run_the_whole_loop(refinement, method, estimator):
    domain = sides(box(2, 1))
    K = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    K.interpolate(lambda x: 1 + (x[0] > x[1]))
    problem = amfem.MixedPoisson(lambda x: 2 * x[0], K, {"left": lambda x: x[1]}, 0.0)
    options = {"refinement": refinement, "method": method, "estimator": estimator}
    result = amfem.adapt(problem, domain, max_levels=5, **options)
    assert result.estimate.eta < result.history[0].eta / 1.5
    assert result.solution.flow_rate("left") == pytest.approx(1)


def test_multigrid_with_empty_ranks():
    problem, msh = amfem.MixedPoisson(1.0), box(2, 1)
    options = {"pc_type": "mg", "ksp_type": "cg"}
    forced = amfem.adapt(problem, msh, max_levels=3, theta=1, petsc_options=options, imbalance=None)
    assert forced.estimate.eta == pytest.approx(
        amfem.adapt(problem, msh, max_levels=3, theta=1).estimate.eta
    )


@refinements
def test_the_loop_keeps_the_ranks_balanced(refinement):
    example, shares = gallery.l_shape(), []
    problem = with_element(example.problem, "RT3")
    for level in amfem.levels(problem, example.domain, max_dofs=2e4, refinement=refinement):
        counts = COMM.allgather(len(owned_corners(level.domain.mesh)))
        shares.append(max(counts) / np.mean(counts))
    assert max(shares) <= 1.2
    free = amfem.adapt(problem, example.domain, max_dofs=2e4, refinement=refinement, imbalance=None)
    assert free.estimate.eta == pytest.approx(level.estimate.eta, rel=0.3)


def test_separate_marking_covers_both_parts():
    example = gallery.holes()
    problem = replace(example.problem, source=lambda x: 1 + 9 * np.sin(40 * x[0]) * (x[1] > 0.8))
    coarse, fine = amfem.levels(
        problem, example.domain, max_levels=2, marking="separate", imbalance=None
    )
    refined = np.bincount(fine.domain.parent_cell) == 4
    estimate = coarse.estimate
    for part in (owned(estimate.jump_squared), owned(estimate.oscillation_squared)):
        assert COMM.allreduce(part[refined].sum()) >= 0.49 * COMM.allreduce(part.sum())


def test_the_hdiv_estimator_holds_the_error_of_the_divergence():
    example = gallery.holes()
    result = amfem.adapt(example.problem, example.domain, max_dofs=5000, estimator="hdiv")
    x = ufl.SpatialCoordinate(result.domain.mesh)
    expected = norm_squared(ufl.div(example.exact_flux(x) - result.solution.flux), 10)
    assert COMM.allreduce(owned(result.estimate.oscillation_squared).sum()) == pytest.approx(
        expected
    )


@refinements
def test_new_vertices_follow_a_curved_boundary(refinement):
    example = gallery.annulus()
    dofs, _, error = errors(
        example, lambda s: flux_error(s, example.exact_flux, 4), max_dofs=2e4, refinement=refinement
    )
    assert rate(dofs, error) == pytest.approx(0.5, abs=0.1)
    result = amfem.adapt(example.problem, example.domain, max_dofs=2e4, refinement=refinement)
    assert result.solution.flow_rate("outer") == pytest.approx(2 * np.pi / np.log(2), rel=1e-3)
    assert volume(result.domain) == pytest.approx(3 * np.pi, rel=1e-3)


@refinements
def test_an_octahedron_is_blown_up_to_a_ball(refinement):
    points = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    cells = [[0, 1 + 3 * i, 2 + 3 * j, 3 + 3 * k] for i, j, k in np.ndindex(2, 2, 2)]
    domain = amfem.Domain(create_mesh(points, cells)).tag_boundary(skin=lambda x: True)
    domain = domain.curve_boundary(skin=lambda x: x / np.linalg.norm(x, axis=0))
    domain = amfem.refine(amfem.refine(domain))
    missing = []
    for _ in range(2):
        domain = amfem.refine(domain, method=refinement)
        missing.append(4 * np.pi / 3 - volume(domain))
    assert missing[0] / missing[1] > {"plaza": 3.8, "nvb": 2}[refinement]
    assert COMM.allreduce(np.linalg.norm(domain.mesh.geometry.x, axis=1).max(), MPI.MAX) < 1 + 1e-14


def test_a_projection_that_inverts_a_cell():
    domain = sides(box(2, 2)).curve_boundary(left=lambda x: x + np.array([[0.9], [0], [0]]))
    with pytest.raises(ValueError, match="inverted the cell"):
        amfem.refine(domain)
