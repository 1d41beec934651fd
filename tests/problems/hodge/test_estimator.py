"""The estimate follows the true error, and drives the loop at the optimal rate."""

import math
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from hodge_support import d_sigma, d_u, delta_u, domain_of, slow, voxels
from scipy.special import jn_zeros, jnp_zeros
from support import COMM, box, integral, norm_squared, owned, rate, volume
from ufl import avg, curl, div, dot, dS, dx, grad, inner, jump

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeLaplacian, gallery
from dolfinx_amfem.adaptive import shelf

L_SHAPE_U_SQUARED = 0.47782969989


def wave(k, x, amplitudes, phase, library):
    """An eigenform of the unit box, for natural conditions at phase 0 and essential ones at π/2."""
    dim = len(x)
    sines = np.full((1, dim), k > 0) if k in (0, dim) else np.eye(dim, dtype=bool) ^ (k == 2)
    components = [
        amplitudes[i]
        * math.prod(
            (library.sin if s else library.cos)(np.pi * x[j] + phase) for j, s in enumerate(row)
        )
        for i, row in enumerate(sines)
    ]
    return components if len(components) > 1 else components[0]


def true_error(solution, amplitudes, phase):
    k, msh = solution.problem.k, solution.domain.mesh
    given = fem.Constant(msh, np.array([phase, *amplitudes], float))
    u = wave(k, ufl.SpatialCoordinate(msh), list(given)[1:], given[0], ufl)
    u = ufl.as_vector(u) if isinstance(u, list) else u
    errors = [u - solution.u] + ([d_u(k, u - solution.u)] if k < msh.topology.dim else [])
    if k:
        errors += [error := delta_u(k, u) - solution.sigma, d_sigma(k, error)]
    form = fem.form(sum(inner(e, e) for e in errors) * dx(degree=2 * solution.problem.degree + 2))
    return COMM.allreduce(fem.assemble_scalar(form)) ** 0.5


@pytest.mark.parametrize(
    ("dim", "k", "degree", "family"),
    [
        (2, 1, 1, "trimmed"),
        *(
            pytest.param(*case, marks=[slow, pytest.mark.serial])
            for case in [
                *((2, k, 1, "trimmed") for k in (0, 2)),
                *((3, k, 1, "trimmed") for k in range(4)),
                (2, 1, 2, "trimmed"),
                (2, 1, 1, "full"),
            ]
        ),
    ],
)
def test_the_estimate_follows_the_error(dim, k, degree, family):
    """Amplitudes along (1, 1, 1) give a curl-free u, and those across it a divergence-free one."""
    domains = [amfem.Domain(box(dim, n)) for n in ((8, 16) if dim == 2 else (4, 7))]
    choices = [[1, 1, 1], [1, -1, 0]] if 0 < k < dim else [[1]]
    for amplitudes, phase in [(a, phase) for a in choices for phase in (0, np.pi / 2)]:
        scaled = dim * np.pi**2 * np.array(amplitudes)
        source = lambda x: wave(k, x[:dim], scaled, phase, np)  # noqa: B023, E731
        problem = HodgeLaplacian(k, source, degree=degree, family=family, essential=phase > 0)
        solutions = [amfem.solve(problem, domain) for domain in domains]
        errors = np.array([true_error(solution, amplitudes, phase) for solution in solutions])
        ratios = np.array([amfem.estimate(solution).eta for solution in solutions]) / errors
        order = math.log(errors[0] / errors[1], 2 if dim == 2 else 7 / 4)
        gain = family == "full" and amplitudes[1] == 1  # only du is of lower degree
        assert order == pytest.approx(degree + gain, abs=0.2)
        assert ratios[1] == pytest.approx(ratios[0], rel=0.15)
        assert 1 < ratios[1] < 1.5 if k == dim else 2.5 < ratios[1] < 8


@slow
@pytest.mark.parametrize("k", [1, 2])
def test_each_term_is_that_of_vector_calculus(k):
    """On a ring of side ℓ = 2, with mixed conditions and a source that has no oscillation."""
    points, cells = voxels((4, 4), (1, 1))
    domain = domain_of(points / 2, cells).tag_boundary(
        free=lambda x: True, held=lambda x: x[0] == 0
    )
    msh = domain.mesh
    x, n, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.sqrt(ufl.CellVolume(msh))
    T = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    ds = ufl.ds(domain=msh, subdomain_data=domain.facet_tags)(domain.facet_names["free"])
    f = ufl.as_vector([x[1] ** 2, x[0] * x[1]]) if k == 1 else x[0] * x[1]
    solution = amfem.solve(HodgeLaplacian(k, f, degree=2, essential=["held"]), domain)
    sigma, u, p = solution.sigma, solution.u, solution.p

    def term(inside, field, direction=None):
        across, along = jump(field), field
        if direction is not None:
            across, along = dot(across, direction("+")), dot(along, direction)
        volume = h**2 * inner(inside, inside) * T * dx
        return volume + 2 * avg(h * T) * across**2 * dS + h * along**2 * T * ds

    if k == 1:
        (q,), R = solution.harmonic_forms, f - grad(sigma) - p
        expected = (
            1 / 16 * term(sigma + div(u), u, n)
            + 1 / 4 * term(R - curl(curl(u)), curl(u))
            + term(div(R), R, n)
            + term(div(p), p, n)
            + fem.Constant(msh, norm_squared(u) / 16) * term(div(q), q, n)
        )
    else:
        expected = 1 / 16 * term(sigma + grad(u), u) + 1 / 4 * term(curl(sigma), sigma, ufl.perp(n))
        expected += (f - div(sigma)) ** 2 * T * dx
    vector = fem.assemble_vector(fem.form(expected))
    vector.scatter_reverse(la.InsertMode.add)
    estimate, expected = amfem.estimate(solution), fem.Function(T.ufl_function_space(), vector)
    np.testing.assert_allclose(owned(estimate.eta_squared), owned(expected), rtol=1e-8)
    np.testing.assert_allclose(sum(map(owned, estimate.parts.values())), owned(expected), rtol=1e-8)


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=[slow, pytest.mark.serial])])
def test_adaptivity_regains_the_optimal_rate_on_the_l_shape(degree):
    problem, domain = HodgeLaplacian(1, (-1, 0), degree=degree), gallery.l_shape().domain
    for theta, expected in ((0.7, degree / 2), (1.0, 1 / 3)):
        run = amfem.levels(problem, domain, theta=theta, max_dofs=9000, verbose=False)
        dofs, errors, etas = np.array(
            [
                (
                    r.solution.dofs,
                    (L_SHAPE_U_SQUARED - norm_squared(r.solution.u)) ** 0.5,
                    r.estimate.eta,
                )
                for r in run
            ]
        ).T
        if theta == 1:  # the limit of unknowns cuts the last refinement short
            dofs, errors, etas = dofs[:-1], errors[:-1], etas[:-1]
        assert rate(dofs, errors, 150 if theta == 1 else 1000) == pytest.approx(expected, rel=0.15)
        ratios = 4 * etas / errors  # the error of u counts with ℓ⁻² = 1/4
        assert 3 < ratios.min() <= ratios.max() < 6.6


def test_a_run_resumes_from_its_checkpoint_and_is_written_and_drawn(folder):
    problem, domain = HodgeLaplacian(1, lambda x: (x[1], 0)), gallery.holes().domain
    options = {"checkpoint": folder / "run", "verbose": False}
    first = amfem.adapt(problem, domain, max_levels=2, **options)
    result = amfem.adapt(problem, domain, max_levels=3, **options)
    assert result.history[0] == first.history[0]
    assert result.estimate.eta < 0.9 * first.estimate.eta
    for other, difference in [
        (replace(problem, source=lambda x: (0, x[1])), "source"),
        (replace(problem, essential=True), "essential boundary"),
        (replace(problem, family="full"), "element"),
        (amfem.HarmonicForms(1), "kind of problem, a HodgeLaplacian"),
        (amfem.MixedPoisson(1.0), "kind of problem, a HodgeLaplacian"),
    ]:
        with pytest.raises(ValueError, match=difference):
            amfem.adapt(other, domain, max_levels=3, **options)
    assert list(result.solution.fields) == ["u", "sigma", "p"]
    amfem.write(folder / "result.pvd", result)
    amfem.plot.field(result, "p", folder / "p.png")
    COMM.barrier()
    assert {"result.pvd", "p.png"} < {path.name for path in folder.iterdir()}


def test_results_outlast_a_shortage_of_communicators(monkeypatch):
    monkeypatch.setattr(shelf, "_awake", {})
    problems = [HodgeLaplacian(1, (1, 0)), amfem.HodgeEigenproblem(1, 2), amfem.HarmonicForms(1)]
    results = [amfem.adapt(p, gallery.holes().domain, max_levels=1, verbose=0) for p in problems]
    with monkeypatch.context() as shortage:
        shortage.setattr(shelf, "_IN_USE", 1)
        shortage.setattr(shelf, "has_spare", lambda *_: False)
        shelf.make_room(COMM)
    for result in results:
        assert "harmonic_forms" not in vars(result.solution)
        assert amfem.estimate(result.solution).eta == pytest.approx(result.estimate.eta)
        assert norm_squared(result.solution.harmonic_forms[1]) == pytest.approx(1)


def unit_disc():
    """A hexagon whose new vertices go to the circle."""
    corners = np.exp(2j * np.pi * np.arange(6) / 6)
    points = np.vstack([[0, 0], np.column_stack([corners.real, corners.imag])])
    domain = domain_of(points, [[0, 1 + i, 1 + (i + 1) % 6] for i in range(6)])
    domain = domain.tag_boundary(rim=lambda x: True)
    return amfem.refine(domain.curve_boundary(rim=lambda x: x / np.linalg.norm(x, axis=0)))


@pytest.mark.serial
@pytest.mark.parametrize("degree", [1, pytest.param(4, marks=slow)])
def test_the_estimate_covers_a_curved_boundary(degree):
    """On the disc u = 1 − r², and the eigenvalues are squares of zeros of Bessel's functions."""
    options = {"rtol": 0.02 if degree > 1 else 0.2, "verbose": False}
    for result in amfem.levels(HodgeLaplacian(2, 4.0, degree=degree), unit_disc(), **options):
        # Of ‖div σ‖² = 16π, all that lies outside the mesh is missed.
        missed = 16 * (np.pi - volume(result.domain))
        assert missed < COMM.allreduce(owned(result.estimate.parts["slivers_squared"]).sum())
        assert result.estimate.eta**2 < 40 * missed
    error = integral(result.solution.u * dx) / (np.pi / 2) - 1
    assert abs(error) < options["rtol"] ** 2
    assert "curved boundary is estimated" in result.assumptions[-1]

    for essential, root in ((False, jnp_zeros(1, 1)[0]), (True, jn_zeros(0, 1)[0])):
        problem = amfem.HodgeEigenproblem(0, 2 - essential, degree=degree, essential=essential)
        for result in amfem.levels(problem, unit_disc(), max_levels=4, verbose=False):
            errors = result.solution.eigenvalues / root**2 - 1
            assert np.abs(errors).sum() < result.estimate.eta**2


def test_the_estimate_of_harmonic_forms_covers_a_curved_boundary():
    """The constant of unit norm is exact on the polygon, and 1/√π on the disc."""
    domain = unit_disc()
    estimate = amfem.estimate(amfem.solve(amfem.HarmonicForms(0), domain))
    assert 1 < estimate.eta**2 / (1 - volume(domain) / np.pi) < 4


def test_a_curved_interface_counts_for_the_source_alone():
    ring = gallery.annulus().domain.tag_facets(middle=lambda x: np.isclose(np.hypot(*x[:2]), 1.5))
    curved = ring.curve_boundary(middle=lambda x: 1.5 * x / np.hypot(*x[:2]))
    for problem, grows in ((HodgeLaplacian(2, 1.0), True), (amfem.HodgeEigenproblem(0, 2), False)):
        before, after = (amfem.estimate(amfem.solve(problem, d)).eta for d in (ring, curved))
        assert after > 1.1 * before if grows else after == pytest.approx(before)
