"""The bounds hold exact and published eigenvalues, on meshes however coarse."""

from itertools import product

import numpy as np
import pytest
from bent import ring
from hodge_support import domain_of, slow, together, voxels
from support import box, random_mesh, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeEigenproblem, eigenvalue_bounds


def of_box(*waves):
    values = sorted(np.pi**2 * np.sum(np.square(wave)) for wave in product(*waves))
    return [value for value in values if value > 0]


def widths(problem, domain, exact):
    lower, upper = eigenvalue_bounds(amfem.solve(problem, domain))
    exact = np.array(exact[: problem.count])
    assert (lower <= exact).all()
    assert (exact <= upper).all()
    return (upper - lower) / exact


HELD, FREE, HALF = range(1, 6), range(6), np.arange(6) + 0.5


@pytest.mark.parametrize(
    ("k", "essential", "exact"),
    [
        (0, True, of_box(HELD, HELD)),
        (2, True, of_box(FREE, FREE)),
        (1, ["left"], sorted(of_box(HALF, FREE) + of_box(HALF, HELD))),
    ],
)
def test_a_square_even_where_the_count_splits_a_pair(k, essential, exact):
    problem = HodgeEigenproblem(k, 2 + (k > 0) * 2, degree=2, essential=essential)
    assert widths(problem, sides(random_mesh(2, 6, seed=k)), exact).max() < 0.03


@pytest.mark.parametrize("k", [0, 2])
def test_two_triangles_give_wide_but_true_bounds(k):
    widths(HodgeEigenproblem(k, 2), box(2, 1), of_box(HELD, HELD) if k else of_box(FREE, FREE))


@slow
def test_five_equal_bodies_in_micrometres_far_from_the_origin():
    points, cells = voxels((3, 3))
    copies = together(*((2.0**-20 * (points + 4 * i) + 1, cells) for i in range(5)))
    problem, exact = HodgeEigenproblem(0, 1, degree=2, essential=True), 2 * (np.pi * 2**20 / 3) ** 2
    assert widths(problem, domain_of(*copies), [exact]) < 0.05


@slow
def test_the_l_shape_to_eight_digits():
    problem = HodgeEigenproblem(0, 1, degree=4, essential=True)
    result = amfem.adapt(problem, amfem.gallery.l_shape().domain, rtol=2e-4, verbose=False)
    (lower,), (upper,) = eigenvalue_bounds(result.solution)
    assert 9.63972375 < lower < 9.6397238440219 < upper < 9.63972385


@slow
def test_a_cube():
    assert widths(HodgeEigenproblem(3, 1, degree=2), box(3, 3), of_box(HELD, HELD, HELD)) < 0.1


def test_what_cannot_be_proven_is_refused():
    points, cells = voxels((2, 2), (0, 1), (1, 0))
    for problem, domain, message in [
        (HodgeEigenproblem(1, 1), box(3, 1), "Maxwell"),
        (HodgeEigenproblem(0, 1), ring(), "curved domain"),
        (HodgeEigenproblem(0, 1), domain_of(points, cells), "touch only in points"),
    ]:
        with pytest.raises(ValueError, match=message):
            eigenvalue_bounds(amfem.solve(problem, domain))
    with pytest.raises(TypeError, match=r"result\.solution"):
        eigenvalue_bounds(problem)
