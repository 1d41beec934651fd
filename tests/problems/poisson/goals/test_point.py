"""The potential at a point, against solutions in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from bent import ring, shell
from scipy.special import j0

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson, PotentialAt

slow = pytest.mark.slow


def grid(dim, n=2, size=1.0, origin=0.0):
    return amfem.Domain.from_grid(*[origin + np.linspace(0, size, n + 1)] * dim)


def check(problem, domain, points, exact, tol, **options):
    """Every level must hold the true values, and the last must meet the tolerance."""
    goals = [PotentialAt(point) for point in points]
    values = exact(np.array(points, float).T)
    options = {"tol": tol, "max_dofs": 2e5, "verbose": False, "economical": True} | options
    for level in amfem.levels(problem, domain, goal=goals, **options):
        for bracket, value in zip(level.goals, values, strict=True):
            assert bracket.lower <= value <= bracket.upper, level
    assert level.converged
    return level


@slow
def test_in_tilted_layers_far_from_the_origin():
    root = np.array([[1, 0], [0.3, 0.1]])

    def head(x):
        y = np.linalg.solve(root, (x[:2] - 4e5) / 8e3)
        return 1235 + np.exp(y[0]) * np.cos(y[1])

    problem = MixedPoisson(0, 1e-5 * root @ root.T, head, degree=2)
    check(problem, grid(2, 2, 800, 4e5), 4e5 + np.array([[400, 400], [93, 711]]), head, 1e-6)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
def test_on_closed_walls_and_in_their_corners_under_gravity(dim):
    def pressure(x):
        return np.cosh(x[0]) * np.cos(x[1]) + 3 * x[0] - 2 * x[dim - 1]

    closed, force = ["xmin", "ymin", "zmin"][:dim], 3 * np.eye(dim)[0] - 2 * np.eye(dim)[-1]
    problem = MixedPoisson(0, 2, pressure, dict.fromkeys(closed, 0), degree=2, body_force=force)
    points = np.array([[0, 0, 0], [0.5, 0, 0], [0, 0.4, 0.5]])[:, :dim]
    check(problem, grid(dim), points, pressure, 1e-5 if dim == 2 else 0.1)


def test_in_a_closed_wedge_of_anisotropic_ground():
    """In the coordinates y the wedge has 45°, where Re (y₀ + i y₁)⁴ lets nothing out."""
    domain = amfem.Domain.from_arrays([[0, 0], [1, 0], [1, 3]], [[0, 1, 2]])
    domain = domain.tag_boundary(end=lambda x: np.isclose(x[0], 1))

    def exact(x):
        return 1 + ((x[0] + 1j * x[1] / 3) ** 4).real

    problem = MixedPoisson(0, np.diag([1, 9]), {"end": exact}, 0, degree=2)
    check(problem, domain, [(0, 0), (0.5, 1.5)], exact, 1e-4)


@slow
def test_beside_another_material_a_source_and_a_reaction():
    """u = x up to x = 1, then with half the slope; beyond x = 2 the source meets the reaction."""

    def exact(x):
        return np.minimum(x[0], (x[0] + 1) / 2)

    domain = amfem.Domain.from_grid([0, 1, 2, 3], [0, 2, 4])
    problem = MixedPoisson(
        lambda x: (x[0] > 2) * exact(x),
        lambda x: 1 + (x[0] > 1),
        {"xmin": 0, "xmax": 2},
        0,
        degree=2,
        reaction=lambda x: 1.0 * (x[0] > 2),
    )
    check(problem, domain, [(0.9, 2), (1.8, 0)], exact, 1e-4)


def test_where_the_potential_floats():
    problem = MixedPoisson(neumann={"xmin": 1, "xmax": -1, ...: 0}, degree=2)
    check(problem, grid(2), [(0.3, 0.6)], lambda x: x[0] - 0.5, 1e-5)


@slow
def test_in_bent_cells():
    problem = MixedPoisson(dirichlet={"inner": 0, "outer": np.log(2)}, degree=2)
    check(problem, ring(), [(1.01, 0.1), (-1, 1.2)], lambda x: np.log(np.hypot(*x)), 1e-4)


@slow
def test_on_the_flat_side_of_a_bent_body():
    problem = MixedPoisson(dirichlet={"inner": 1, "outer": 0.5}, neumann=0, degree=2)
    check(problem, shell(), [(1.2, 0.9, 0)], lambda x: 1 / np.linalg.norm(x, axis=0), 0.2)


@slow
def test_on_and_off_the_axis_of_a_body_of_revolution():
    def exact(x):
        return j0(2 * x[0]) * np.cosh(x[1])

    problem = MixedPoisson(0, np.diag([1, 4]), exact, {"ymin": 0}, degree=2, axisymmetric=True)
    check(problem, grid(2), [(0, 0), (0, 0.5), (0.4, 0.5), (0.6, 0)], exact, 1e-4)


def well_problem(dim, centre, radius, **options):
    def exact(x):
        distances = np.linalg.norm(x[: len(centre)] - np.c_[list(centre)], axis=0)
        return -np.log(distances) / np.pi if dim == 2 else 1 / (2 * np.pi * distances)

    wells = [(centre, 3.0, radius)]
    return MixedPoisson(0, 3, exact, {"ymin": 0}, degree=2, point_sources=wells, **options), exact


@slow
def test_wells_need_no_fine_cells():
    problem, exact = well_problem(2, (0.37, 0), 1e-7)
    result = check(problem, grid(2), [(0.6, 0.1), (0.1, 0)], exact, 1e-4)
    assert result.solution.dofs < 20_000
    problem, exact = well_problem(3, (0, 0), 1e-7, axisymmetric=True)
    check(problem, grid(2), [(0.5, 0), (0, 0.3)], exact, 1e-4)


def test_the_mean_head_of_a_well_beside_a_point(folder):
    """An even source lifts the mean a quarter of Q / 2πK above the face, for a whole disc's Q."""
    problem, exact = well_problem(2, (0.5, 0), 0.01)
    goals, face = [PotentialAt((0.5, 0), 0.01), PotentialAt((0.5, 0.015))], np.c_[[0.5, 0.01]]
    options = {"goal": goals, "verbose": False, "checkpoint": folder}
    amfem.adapt(problem, grid(2), max_levels=3, **options)
    head, near = amfem.adapt(problem, grid(2), rtol=1e-2, **options).goals
    assert head.lower < exact(face) + 1 / (4 * np.pi) < head.upper
    assert near.lower < exact(np.c_[[0.5, 0.015]]) < near.upper
    options["goal"] = [PotentialAt((0.5, 0), 0.02), goals[1]]
    with pytest.raises(ValueError, match="differs in its goal"):
        amfem.adapt(problem, grid(2), rtol=1e-2, **options)


@slow
@pytest.mark.serial
def test_a_wenner_array_reads_the_resistivity_of_the_ground():
    axis = np.linspace(-400, 400, 5)
    wells = [((-15, 0, 0), 1, 0.01), ((15, 0, 0), -1, 0.01)]
    problem = MixedPoisson(0, 1 / 100, 0, {"zmax": 0}, degree=2, point_sources=wells)
    goals = [PotentialAt((-5, 0, 0)), PotentialAt((5, 0, 0))]
    domain = amfem.Domain.from_grid(axis, axis, axis[:3])
    result = amfem.adapt(problem, domain, goal=goals, rtol=5e-3, verbose=False)
    (m, n), factor = result.goals, 2 * np.pi * 10
    assert result.converged
    assert result.assumptions == ()
    assert result.solution.dofs < 300_000
    assert 99.4 < factor * (m.lower - n.upper) < 100 < factor * (m.upper - n.lower) < 100.6


@pytest.mark.parametrize(
    ("position", "data", "message"),
    [
        ((0.3, 0.3), {"source": 1}, "there is a source"),
        ((0.3, 0.3), {"reaction": 1}, "there is a reaction"),
        ((0.3, 0.3), {"permeability": lambda x: 1 + x[0]}, "permeability changes"),
        ((0.5, 0.3), {"permeability": lambda x: 1 + (x[0] > 0.5)}, "permeability changes"),
        ((0.3, 0.3), {"body_force": lambda x: [x[1], 0 * x[1]]}, "body force changes"),
        ((0.3, 0.3), {"point_sources": [((0.3, 0.31), 1, 0.02)]}, "in a well"),
        ((0, 0.3), {}, "not closed"),
        ((0.3, 0), {"neumann": 1}, "not closed"),
        ((0.5, 0.5), {}, "not flat"),
        ((1, 0.3), {"axisymmetric": True, "dirichlet": {"ymax": 0}}, "not flat"),
    ],
)
def test_where_a_point_has_no_bracket_a_ball_has(position, data, message):
    active = np.array([[True, True], [True, False]])
    domain = amfem.Domain.from_grid([0, 0.5, 1], [0, 0.5, 1], active=active)
    problem = replace(MixedPoisson(dirichlet={"xmin": 1}, neumann=0), **data)
    with pytest.raises(ValueError, match=f"{message}.*Give PotentialAt a radius"):
        amfem.adapt(problem, domain, goal=PotentialAt(position), max_levels=1, verbose=False)
    ball = amfem.adapt(
        problem, domain, goal=PotentialAt(position, 0.1), max_levels=1, verbose=False
    )
    assert ball.goal.lower <= ball.goal.upper


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (["left"], TypeError, "position must have"),
        ([(0, np.nan)], ValueError, "position must have"),
        ([(0, 0), 0], ValueError, "radius must be"),
        ([(2, 0)], ValueError, "outside the mesh"),
        ([(0.5, 0.5, 1)], ValueError, "cannot be placed"),
    ],
)
def test_bad_points(arguments, error, message):
    domain = grid(2)
    with pytest.raises(error, match=message):
        amfem.adapt(MixedPoisson(), domain, goal=PotentialAt(*arguments), verbose=False)
