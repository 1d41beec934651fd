"""The paper's inequalities hold with moderate constants, and each check can fail."""

from dataclasses import replace

import demo_theory as theory
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, flux_error, integral, norm_squared, owned

import dolfinx_amfem as amfem

LIMITS = {
    "reliability": 0.25,
    "efficiency": 12,
    "quasi_orthogonality": 0.05,
    "gradient_bound": 0.15,
    "oscillation_reduction": 1.002,  # an equality on the first mesh, up to the quadrature of f
    "estimator_reduction": 12,
    "discrete_upper_bound": 0.15,
    "harmonic_share": 0.01,
    "contraction": 0.9,
}
cases = pytest.mark.parametrize(("domain", "family"), theory.CASES)


def violated(constants):
    return {name for name, limit in LIMITS.items() if constants[name] > limit}


@cases
def test_the_inequalities_hold(domain, family):
    constants = theory.constants(domain, family)
    assert not violated(constants), constants
    assert constants["marking_lemma_step"] > 0.05  # that step is false as printed


def with_h_to_the(power):
    """An estimator with a wrong power of h_T in all terms."""

    def estimate(solution):
        found, msh = amfem.estimate(solution), solution.domain.mesh
        q = ufl.TestFunction(found.eta_squared.function_space)
        h = (50 * fem.assemble_vector(fem.form(q * ufl.dx(msh))).array) ** 0.5
        for term in (found.eta_squared, found.oscillation_squared):
            term.x.array[:] *= np.maximum(h, 1e-9) ** power
        return found

    return estimate


def smallest_indicators(estimate, theta):
    values = owned(estimate.eta_squared)
    return np.flatnonzero(values <= np.quantile(np.concatenate(COMM.allgather(values)), 0.05))


@pytest.mark.parametrize(
    ("sabotage", "caught_by"),
    [
        (
            {"estimate": with_h_to_the(2)},
            {"reliability", "quasi_orthogonality", "gradient_bound", "discrete_upper_bound"},
        ),
        ({"estimate": with_h_to_the(-2)}, {"efficiency", "oscillation_reduction"}),
        ({"marking": smallest_indicators}, {"estimator_reduction", "contraction"}),
    ],
)
@pytest.mark.serial
def test_a_broken_method_is_caught(sabotage, caught_by):
    assert (
        violated(
            theory.constants("holes", "BDM" if "reliability" in caught_by else "RT", **sabotage)
        )
        >= caught_by
    )


@pytest.mark.serial
def test_a_flux_that_is_not_orthogonal_to_the_harmonic_ones_is_caught(monkeypatch):
    def polluted(function, domain, transfer=amfem.transfer):
        result = transfer(function, domain)
        result.x.array[:] += 0.05 * amfem.harmonic_fluxes(domain)[0].x.array
        return result

    monkeypatch.setattr(amfem, "transfer", polluted)
    assert "harmonic_share" in violated(theory.constants("holes", "RT"))


@pytest.mark.parametrize("theta", [0.3, 0.5, 0.8])
@pytest.mark.parametrize(("family", "optimal"), [("RT", 0.5), ("BDM", 1)])
@pytest.mark.serial
def test_rates_over_theta_with_holes(theta, family, optimal):
    result = theory.singular_run("holes", family, theta=theta, dofs=2e4)
    assert theory.rate(result) == pytest.approx(optimal, rel=0.1)


@pytest.mark.parametrize("theta", [0.5, 0.7])
@pytest.mark.parametrize(("family", "least"), [("RT", 0.27), ("BDM", 0.38)])
@pytest.mark.parametrize("domain", ["tunnel", "cavity"])
@pytest.mark.serial
def test_rates_in_three_dimensions(theta, family, least, domain):
    """Along re-entrant edges BDM1 can reach 2/3 only up to a logarithm."""
    assert theory.rate(theory.singular_run(domain, family, theta=theta, dofs=4e4)) > least


def test_marking_everything_loses_the_rate():
    assert theory.rate(theory.singular_run("holes", "BDM", theta=1, dofs=2e4)) < 0.5


@cases
def test_the_split_of_the_error(domain, family):
    """The exact flux is a gradient, so the error's curl and harmonic parts are those of −σ_h.

    The Hodge decomposition of a much richer space stands in for the continuous one.
    """
    example = getattr(amfem.gallery, domain)()
    problem = replace(example.problem, family=family)
    level = amfem.adapt(problem, example.domain, max_levels=3, **theory.PAPER)
    solution, estimate = level.solution, level.estimate
    for harmonic in amfem.harmonic_fluxes(level.domain, family):
        assert abs(integral(ufl.inner(solution.flux, harmonic) * ufl.dx)) < 1e-9
    rich = fem.Function(fem.functionspace(level.domain.mesh, ("RT", 3)))
    rich.interpolate(solution.flux)
    curl, harmonic, _ = map(norm_squared, amfem.hodge_decomposition(rich))
    error = flux_error(solution, example.exact_flux, 10) ** 2
    oscillation = COMM.allreduce(owned(estimate.oscillation_squared).sum())
    assert 0 < curl < 0.1 * (estimate.eta**2 - oscillation)
    assert harmonic < 0.01 * error
    assert 0 < error - curl - harmonic < 0.2 * oscillation
