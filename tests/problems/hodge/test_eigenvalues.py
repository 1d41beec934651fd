"""Eigenvalues: against published and exact ones, with their multiplicities."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from hodge_support import domain_of, methods, slow, together, voxels
from support import COMM, box, integral, norm_squared

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeEigenproblem, gallery

# On the L-shape, from Dauge's benchmarks and from Trefethen and Betcke (2006).
NEUMANN = [1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979]
DIRICHLET = [9.6397238440219, 15.1972519265, 2 * np.pi**2]


@slow
@pytest.mark.serial
@pytest.mark.parametrize(
    ("k", "expected", "rtol"), [(0, DIRICHLET, 1e-3), (1, sorted(NEUMANN + DIRICHLET[:1]), 2e-3)]
)
def test_the_l_shape_to_seven_digits(k, expected, rtol):
    problem = HodgeEigenproblem(k, len(expected), degree=4, essential=True)
    result = amfem.adapt(problem, gallery.l_shape().domain, rtol=rtol, theta=0.8, verbose=False)
    np.testing.assert_allclose(result.solution.eigenvalues, expected, rtol=1e-7)
    assert list(result.solution.is_coclosed) == [k == 0 or value in NEUMANN for value in expected]


@methods
def test_modes_are_orthonormal_and_of_one_kind_each(method):
    """On the square the values π²(1, 1, 2, 2, 4, 4) hold one gradient."""
    domain = amfem.Domain(box(2, 8, diagonal=mesh.DiagonalType.crossed))
    solution = amfem.solve(HodgeEigenproblem(1, 4, essential=True), domain, method=method)
    values, modes = solution.eigenvalues, solution.modes
    np.testing.assert_allclose(values / np.pi**2, [1, 1, 2, 2], rtol=0.02)
    assert values[1] == pytest.approx(values[0], rel=1e-10)
    assert list(solution.is_coclosed) == [True, True, True, False]
    assert list(solution.numbers.values()) == list(values)
    gram = [[integral(ufl.inner(a, b) * ufl.dx) for a in modes] for b in modes]
    np.testing.assert_allclose(gram, np.eye(4), atol=1e-10)
    rotations = [norm_squared(ufl.curl(mode)) for mode in modes]
    np.testing.assert_allclose(rotations, values * solution.is_coclosed, atol=1e-9)


def test_equal_bodies_in_nanometres_repeat_each_eigenvalue():
    points, cells = voxels((3, 3), (1, 1))
    one = amfem.solve(HodgeEigenproblem(1, 2), domain_of(points, cells))
    copies = together(*((2.0**-30 * (points + 4 * i), cells) for i in range(4)))
    many = amfem.solve(HodgeEigenproblem(1, 6), domain_of(*copies))
    assert len(many.harmonic_forms) == 4
    np.testing.assert_allclose(2.0**-60 * many.eigenvalues, one.eigenvalues.repeat(4)[:6])


def test_all_eigenvalues_of_two_triangles_whose_kinds_coincide():
    solution = amfem.solve(HodgeEigenproblem(1, 5), domain_of(*voxels((1, 1))))
    np.testing.assert_allclose(solution.eigenvalues, [12, 12, 24, 36, 36])
    rotations = [norm_squared(ufl.curl(mode)) for mode in solution.modes]
    assert np.count_nonzero(solution.is_coclosed) == 2  # one for each cell
    np.testing.assert_allclose(rotations, solution.eigenvalues * solution.is_coclosed, atol=1e-10)


@pytest.mark.parametrize("k", [0, pytest.param(2, marks=slow)])
def test_a_long_channel_whose_eigenvalues_are_tiny_or_crowded(k):
    """They are (mπ/length)², and with u = 0 on the walls that much above a common value."""
    length, waves = 1000, np.pi**2 * np.array([1, 4, 9]) / 1000**2
    domain = amfem.Domain(mesh.create_rectangle(COMM, [[0, 0], [length, 1]], [1000, 2]))
    free, walled = (
        amfem.solve(HodgeEigenproblem(k, 3, essential=(k == 0) == has_walls), domain).eigenvalues
        for has_walls in (False, True)
    )
    np.testing.assert_allclose(free, waves, rtol=1e-4)
    assert 6 < walled[0] < 13
    assert (walled[2] - walled[0]) / (walled[1] - walled[0]) == pytest.approx(8 / 3, rel=1e-3)


@slow
def test_a_cube_has_no_spurious_mode():
    """Maxwell's values are π²(2, 2, 2, 3, 3); k = 1 adds Dirichlet's 3π², as does k = 2."""
    domain = amfem.Domain(box(3, 4))
    for k, essential in ((1, True), (2, False)):
        solution = amfem.solve(HodgeEigenproblem(k, 6, essential=essential), domain)
        is_maxwell = solution.is_coclosed == (k == 1)
        values = solution.eigenvalues / np.pi**2
        np.testing.assert_allclose(values[is_maxwell], [2, 2, 2, 3, 3], rtol=0.06)
        assert values[~is_maxwell] == pytest.approx([3], rel=0.3)


def test_a_missing_slepc_is_named_before_any_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ImportError, match="needs slepc4py"):
        amfem.solve(HodgeEigenproblem(0, 1), None)
