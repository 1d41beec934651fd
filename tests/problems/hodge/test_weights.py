"""The Hodge problems on bent domains, against Bessel functions and DOLFINx's own curved cells."""

import numpy as np
import pytest
import ufl
from bent import ring, shell
from hodge_support import d_sigma, d_u, methods_for, pillbox, slow
from scipy.special import jn_zeros
from support import integral, norm_squared, random_function

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeEigenproblem, HodgeLaplacian
from dolfinx_amfem.fem.reference import quadrature


def test_the_first_resonance_of_a_coaxial_line():
    problem = HodgeEigenproblem(1, 2, degree=3, essential=True)
    solution = amfem.solve(problem, amfem.refine(ring()))
    assert solution.eigenvalues == pytest.approx([0.458784063854] * 2, rel=2e-6)
    assert solution.is_coclosed.all()
    # The static field is x/r², and DOLFINx integrates it on the curved cells.
    (q,), x = solution.harmonic_forms, ufl.SpatialCoordinate(solution.domain.mesh)
    along = integral(ufl.dot(q, x) / ufl.dot(x, x) * ufl.dx(degree=14))
    assert along**2 == pytest.approx(2 * np.pi * np.log(2), rel=1e-6)


@slow
def test_the_first_resonance_of_a_pillbox():
    solution = amfem.solve(HodgeEigenproblem(1, 1, degree=4, essential=True), pillbox(layers=1))
    assert solution.eigenvalues == pytest.approx(jn_zeros(0, 1) ** 2, rel=1e-6)


def exact(k, x):
    """On 1 < r < 2 these meet the natural conditions, and are orthogonal to the harmonic forms."""
    r = ufl.sqrt(ufl.dot(x, x))
    wave = ufl.cos(np.pi * r) * x[0] / r
    return ufl.grad(wave) if k == 1 else ufl.sin(np.pi * r) * (1 + x[1])


@slow
@pytest.mark.parametrize("k", [1, 2])
def test_the_error_falls_at_the_optimal_rate_and_the_estimate_follows_it(k):
    problem = HodgeLaplacian(k, lambda x: -ufl.div(ufl.grad(exact(k, x))), degree=2)
    domain, dofs, errors = ring(), [], []
    for _ in range(3):
        solution = amfem.solve(problem, domain := amfem.refine(domain))
        u = exact(k, ufl.SpatialCoordinate(domain.mesh))

        def squared_norm(u, sigma):  # ℓ = 4
            terms = [u / 16, sigma / 4, d_sigma(k, sigma), *([d_u(k, u) / 4] if k == 1 else [])]
            return integral(sum(ufl.inner(w, w) for w in terms) * ufl.dx(degree=10))

        sigma = -(ufl.div if k == 1 else ufl.grad)(u)
        dofs.append(solution.dofs)
        errors.append(squared_norm(u - solution.u, sigma - solution.sigma) ** 0.5)
        assert 0.9 < amfem.estimate(solution).eta / errors[-1] < 12
    assert solution.norm() ** 2 == pytest.approx(squared_norm(u, sigma), rel=1e-3)
    # The first mesh has too few cells across the wave to show the rate.
    assert np.log(errors[1] / errors[2]) / np.log(dofs[2] / dofs[1]) > 0.97


@slow
def test_both_solvers_meet_the_equations_on_the_curved_cells(k=2):
    domain = shell()
    f = random_function(domain.mesh, ("RT", 1))
    first, *others = (amfem.solve(HodgeLaplacian(k, f), domain, method=m) for m in methods_for(k))
    points, weights = quadrature(3, 8)  # any other rule differs by its own error, about 1e-6
    rule = {"rule": "custom", "points": points, "weights": weights / 6}
    dx = ufl.dx(metadata={f"quadrature_{name}": value for name, value in rule.items()})
    u, sigma = first.u, first.sigma
    work = integral(ufl.dot(f, u) * dx)
    assert integral((sigma**2 + d_u(k, u) ** 2) * dx) == pytest.approx(work, rel=1e-9)
    assert abs(integral((ufl.dot(u, d_sigma(k, sigma)) - sigma**2) * dx)) < 1e-9 * work
    for other in others:
        assert other.u.x.array == pytest.approx(u.x.array, abs=1e-8)
        assert other.iterations < 45


@slow
@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_a_field_on_curved_cells_has_orthogonal_parts(family):
    field = random_function(ring().mesh, (family, 2))
    squares = [norm_squared(part, 8) for part in amfem.hodge_decomposition(field)]
    assert min(squares) > 1e-4 * max(squares)
    # No quadrature is exact on curved cells, and that of the fluxes is another than this one.
    rtol = 1e-6 if family == "RT" else 1e-8
    assert sum(squares) == pytest.approx(norm_squared(field, 8), rel=rtol)
