"""The effective permeability of periodic cells, against closed forms and Rayleigh's method."""

from functools import partial

import numpy as np
import pytest
from periodic import ARRAYS, Cell, block_cell, fibre_cell, round_inclusions
from support import all_brackets, unit_grid

import dolfinx_amfem as amfem

GOAL = amfem.EffectivePermeability()
SHIFTS = [(0, 0), (0.3, 0.17)]


def assert_brackets(cell, rtol, degree=3, neumann=None, sheets=None, **options):
    """Each level bounds the entries and the matrix, and the last meets the tolerance."""
    problem = amfem.MixedPoisson(
        permeability=cell.permeability, degree=degree, neumann=neumann, sheets=sheets
    )
    found = all_brackets(problem, cell.domain, GOAL, rtol=rtol, max_dofs=200_000, **options)
    sizes = np.sqrt(np.outer(*[np.diag(cell.exact)] * 2))
    for goal in (level.goal for level in found):
        margins = np.array([cell.exact - goal.lower, goal.upper - cell.exact])
        assert margins.min() >= -cell.slack
        assert np.linalg.eigvalsh(margins / np.where(sizes, sizes, 1)).min() >= -2 * cell.slack
    assert found[-1].converged
    assert ((goal.upper - goal.lower) / 2 <= 1.01 * rtol * sizes).all()
    return found[-1]


@pytest.mark.parametrize("shift", SHIFTS)
def test_a_laminate_is_exact_at_once(shift):
    assert len(assert_brackets(block_cell("laminate", shift), 1e-10).history) == 1


@pytest.mark.parametrize("shift", [pytest.param(SHIFTS[0], marks=pytest.mark.slow), SHIFTS[1]])
@pytest.mark.parametrize(("name", "rtol"), [("obnosov", 1e-4), ("checkerboard", 3e-3), ("L", 1e-4)])
def test_cells_with_corners(name, rtol, shift):
    assert assert_brackets(block_cell(name, shift), rtol).assumptions == ()


@pytest.mark.slow
@pytest.mark.parametrize("shift", SHIFTS)
@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_of_fibres(gmsh, name, shift):
    assert_brackets(fibre_cell(gmsh, name, shift), 1e-6)


@pytest.mark.slow
def test_the_plain_solver_and_rule():
    cell = block_cell("L", SHIFTS[1])
    assert_brackets(cell, 2e-2, degree=1, method="saddle_point", refinement="dolfinx")


def test_a_sheared_cell_of_rock_far_from_the_origin():
    """Under x → Ax, both K and K_eff turn into A K Aᵀ."""
    A, planes = np.array([[200.0, 30], [1, 0.5]]), np.array([0, 1 / 8, 5 / 8, 1])
    x = np.stack(np.meshgrid(planes, planes, indexing="ij"), axis=-1).reshape(-1, 2)
    cells = [[4 * i + j + k for k in (0, 4, 5, 1)] for i in range(3) for j in range(3)]
    domain = amfem.Domain.from_arrays(x @ A.T + [5e5, -900], cells, np.arange(9) == 4)
    K = 1e-18 * A @ A.T
    cell = Cell(domain.make_periodic(*A.T), {1: 10 * K, 0: K}, (31 / 13) ** 0.5 * K)
    assert_brackets(cell, 1e-3)


def test_a_permeability_that_varies_within_cells():
    """Across the layers it has the harmonic mean √3, and along them the mean 2."""
    domain = unit_grid(3).make_periodic((1, 0), (0, 1))
    K = lambda x: 2 + np.sin(2 * np.pi * (x[0] + x[1]) + 1)  # noqa: E731
    assert_brackets(Cell(domain, K, 2 * np.eye(2) + (3**0.5 - 2) / 2), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 2])
def test_square_fibres_in_voxels(axis):
    K = np.ones((4, 4, 3))
    K[[0, 3], 1:3] = 10
    axes = [np.linspace(0, 1, n + 1) for n in np.moveaxis(K, 2, axis).shape]
    domain = amfem.Domain.from_grid(*axes, K=np.moveaxis(K, 2, axis)).make_periodic(*np.eye(3))
    exact = np.diag(np.where(np.arange(3) == axis, 13 / 4, (31 / 13) ** 0.5))
    assert_brackets(Cell(domain, domain.fields["K"], exact), 0.06, degree=1)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_fractures_in_a_side_and_inside(dim):
    """They are in series across x, and in parallel along it."""
    domain = unit_grid(3, dim).make_periodic(*np.eye(dim))
    domain = domain.tag_facets(inner=lambda x: np.isclose(x[0], 1 / 3))
    sheets = {"xmax": amfem.Sheet(0.5, 2.0), "inner": amfem.Sheet(1.5, 3.0)}
    exact = np.diag([1 / 3, 6, 6][:dim])
    assert_brackets(Cell(domain, 1.0, exact), 1e-8, degree=1, sheets=sheets)


def image(rows, *periods):
    active = np.array([[c == "#" for c in row] for row in rows.split()[::-1]]).T
    axes = [np.linspace(0, 1, n + 1) for n in active.shape]
    return amfem.Domain.from_grid(*axes, active=active).make_periodic(*periods or np.eye(2))


def test_holes_count_in_the_volume():
    """Obnosov's formula gives 1/√3 for square holes, which the sides cut here."""
    assert_brackets(Cell(image(".##. #### #### .##."), 1.0, np.eye(2) / 3**0.5), 1e-3, neumann=0.0)


@pytest.mark.parametrize(
    ("rows", "periods", "exact", "where"),
    [
        ("... ### ... .#.", [], [1 / 4, 0], r"along \(0, 1\)"),
        ("#.. #.. #..", [], [0, 1 / 3], r"along \(1, 0\)"),
        ("### ### ###", [(1, 0)], [1, 0], r"along \(0, 1\)"),
        ("... .#. ...", [], [0, 0], "in any direction"),
        ("#.# ... #.#", [], [0, 0], "in any direction"),
        ("#. .#", [], [0, 0], "in any direction"),
    ],
)
def test_where_nothing_percolates(rows, periods, exact, where):
    with pytest.warns(UserWarning, match=f"Nothing percolates {where}"):
        assert_brackets(Cell(image(rows, *periods), 1.0, np.diag(exact)), 1e-8, 1, neumann=0.0)


def test_stairs_percolate_only_upwards():
    problem = amfem.MixedPoisson(neumann=0.0, degree=3)
    with pytest.warns(UserWarning, match=r"along \(-?0.70710678, -?0.70710678\)"):
        result = amfem.adapt(problem, image("#.# .## ##."), goal=GOAL, rtol=1e-3, verbose=False)
    assert result.converged and result.goal.lower.min() > 0.1
    np.testing.assert_allclose(result.goal.value @ [1, -1], 0, atol=1e-12)


@pytest.mark.parametrize("name", ["L", pytest.param("square 0.7", marks=pytest.mark.slow)])
def test_a_checkpoint_goes_on(request, folder, name):
    results = []
    for rtol in (1e-3, 1e-4) if name == "L" else (1e-5, 1e-7):
        make = (
            partial(fibre_cell, request.getfixturevalue("gmsh")) if name in ARRAYS else block_cell
        )
        results.append(assert_brackets(make(name, SHIFTS[1]), rtol, checkpoint=folder))
    first, second = (result.history for result in results)
    assert second[0].seconds == first[0].seconds and len(second) > len(first) > 1


@pytest.mark.slow
def test_a_cubic_array_of_balls(gmsh):
    """Maxwell's formula is off by a share of the order φ^(13/3) on a cubic lattice."""
    domain = round_inclusions(gmsh, np.array([0.45, 0, 0]), np.ones(3), [np.full(3, 0.5)], 0.3, 0.2)
    share = 4 / 3 * np.pi * 0.3**3
    exact = (1 + 3 * share / (12 / 9 - share)) * np.eye(3)
    assert_brackets(Cell(domain, {"inclusion": 10.0, "matrix": 1.0}, exact, 3e-4), 0.03, degree=2)
    assert domain.geometry_error < 1e-6


@pytest.mark.parametrize(
    ("periods", "data", "message"),
    [
        ([], {"neumann": 0.0}, "make_periodic"),
        ([(1, 0)], {}, "Pass neumann=0.0"),
        ([(1, 0)], {"neumann": 0.0, "robin": {"ymin": (1.0, 0.0)}}, "closed walls"),
        ([(1, 0), (0, 1)], {"reaction": 1.0}, "without reaction"),
    ],
)
def test_refusals(periods, data, message):
    domain = unit_grid(3).make_periodic(*periods) if periods else unit_grid(3)
    with pytest.raises(ValueError, match=message):
        amfem.adapt(amfem.MixedPoisson(**data), domain, goal=GOAL, rtol=1e-3, verbose=False)
