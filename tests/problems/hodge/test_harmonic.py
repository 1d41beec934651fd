"""Harmonic forms: their number on any topology, and their adaptive computation."""

import math

import numpy as np
import pytest
import ufl
from hodge_support import d_u, domain_of, methods, methods_for, slow, together, voxels
from support import COMM, eta_rate, integral, norm_squared

import dolfinx_amfem as amfem
from dolfinx_amfem import HarmonicForms, gallery

RING, TORUS = voxels((3, 3), (1, 1)), voxels((3, 3, 1), (1, 1))
# The mesh, the essential boundary, and the Betti numbers relative to it.
PLANE = {
    "two holes": (voxels((5, 3), (1, 1), (3, 1)), False, [1, 2, 0]),
    "two holes, essential": (voxels((5, 3), (1, 1), (3, 1)), True, [0, 2, 1]),
    "two rings": (together(RING, (RING[0] + 5, RING[1])), False, [2, 2, 0]),
    "two electrodes": (voxels((3, 2)), lambda x: x[0] % 3 == 0, [0, 1, 0]),
    "ring held inside": (RING, lambda x: abs(x[:2] - 1.5).max(axis=0) < 1, [0, 0, 0]),
    "ring closed at a vertex": (voxels((3, 3), (1, 1), (0, 0)), False, [1, 1, 0]),
}
SPACE = {
    "torus and shell": (
        together((TORUS[0] - 5, TORUS[1]), voxels((3, 3, 3), (1, 1, 1))),
        False,
        [2, 1, 1, 0],
    ),
    "two tunnels, essential": (voxels((5, 3, 1), (1, 1), (3, 1)), True, [0, 0, 2, 1]),
    "two electrodes": (voxels((3, 1, 1)), lambda x: x[0] % 3 == 0, [0, 1, 0, 0]),
    "sleeve": (voxels((3, 1, 1)), lambda x: abs(x[0] - 1.5) < 1, [0, 0, 1, 0]),
    # The same annulus, laid along the torus or around it: counting cannot tell these apart.
    "torus held along": (TORUS, lambda x: x[2] == 0, [0, 0, 0, 0]),
    "torus held around": (TORUS, lambda x: (abs(x[0] - 1.5) < 1) & (x[1] < 1.5), [0, 1, 1, 0]),
    "cavities that share an edge": (voxels((4, 4, 3), (1, 1, 1), (2, 2, 1)), False, [1, 0, 2, 0]),
}


@methods
@pytest.mark.parametrize(
    ("arrays", "essential", "betti"),
    [
        *(pytest.param(*case, id=name) for name, case in PLANE.items()),
        *(pytest.param(*case, id=f"3D, {name}", marks=slow) for name, case in SPACE.items()),
    ],
)
def test_there_are_as_many_forms_as_the_betti_numbers_say(arrays, essential, betti, method):
    domain = domain_of(*arrays)
    if callable(essential):
        domain, essential = domain.tag_boundary(held=essential), ["held"]
    for k, expected in enumerate(betti):
        if method not in methods_for(k):
            continue
        solution = amfem.solve(HarmonicForms(k, essential=essential), domain, method=method)
        assert len(solution.harmonic_forms) == len(solution.fields) == expected
        if k == 1:
            for i, q in enumerate(solution.harmonic_forms):
                products = [integral(ufl.inner(q, r) * ufl.dx) for r in solution.harmonic_forms]
                assert products == pytest.approx(np.eye(expected)[i], abs=1e-12)
                assert norm_squared(d_u(k, q)) < 1e-16


@methods
def test_a_small_hole_in_a_long_channel_is_found(method):
    domain = domain_of(*voxels((2000, 3), (4, 1)))
    (q,) = amfem.solve(HarmonicForms(1), domain, method=method).harmonic_forms
    is_far = ufl.conditional(ufl.SpatialCoordinate(domain.mesh)[0] > 100, 1, 0)
    assert norm_squared(is_far * q) < 1e-16


@slow
@pytest.mark.serial
def test_a_number_in_doubt_raises():
    """Around this torus the number must be computed, and its thinness drowns the eigenvalues."""
    points, cells = voxels((3, 3, 1), (1, 1))
    domain = domain_of(points * [1, 1, 3e-7], cells).tag_boundary(held=lambda x: x[0] == 0)
    with pytest.raises(RuntimeError, match="in doubt"):
        amfem.solve(HarmonicForms(1, essential=["held"]), domain)


def test_the_form_of_an_annulus_and_its_gap():
    """It is e_θ/ρ, whose squared norm is 2π ln 2."""
    for result in amfem.levels(HarmonicForms(1), gallery.annulus().domain, max_dofs=4e3, verbose=0):
        (q,) = result.solution.harmonic_forms
        x = ufl.SpatialCoordinate(result.domain.mesh)
        exact = ufl.perp(x) / ufl.dot(x, x) / math.sqrt(2 * math.pi * math.log(2))
        gap = min(norm_squared(q - sign * exact, 4) for sign in (1.0, -1.0)) ** 0.5
        assert 3 < result.estimate.eta / gap < 5.5
    assert gap < 0.04


@pytest.mark.parametrize("degree", [1, pytest.param(2, marks=[slow, pytest.mark.serial])])
def test_singular_forms_converge_at_the_optimal_rate(degree):
    problem, domain = HarmonicForms(1, degree=degree), gallery.holes().domain
    result = amfem.adapt(problem, domain, max_dofs=15_000, verbose=False)
    assert eta_rate(result, 2000) == pytest.approx(degree / 2, rel=0.15)


def test_without_forms_or_with_constants_there_is_nothing_to_refine(folder):
    for k in (0, 1):
        result = amfem.adapt(HarmonicForms(k), gallery.l_shape().domain, rtol=1e-9, verbose=False)
        assert result.converged
        assert len(result.history) == 1
        amfem.write(folder / f"{k}.pvd", result)
    COMM.barrier()
    assert (folder / "1.pvd").exists()
