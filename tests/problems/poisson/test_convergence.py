"""The loop reaches the optimal rates, with few iterations on each level."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from support import (
    COMM,
    eta_rate,
    kellogg_error,
    norm_squared,
    owned,
    rate,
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
