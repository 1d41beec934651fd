"""The levels of the loop, its limits and its reports."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from support import (
    COMM,
    box,
    create_mesh,
    imbalance,
    owned_corners,
    sides,
    volume,
    with_element,
)

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery

refinements = pytest.mark.parametrize("refinement", ["plaza", "nvb"])


def test_economy_costs_neither_accuracy_nor_balance():
    example = gallery.l_shape()
    plain, quick = (
        amfem.adapt(example.problem, example.domain, tol=0.022, economical=economical)
        for economical in (False, True)
    )
    assert 0.9 * 0.022 < quick.estimate.eta <= 0.022
    assert quick.solution.dofs < plain.solution.dofs
    costs = [r.estimate.eta * r.solution.dofs**0.5 for r in (plain, quick)]
    assert 0.9 * costs[0] < costs[1] < 1.03 * costs[0]  # a dive at the corner makes a better mesh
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
