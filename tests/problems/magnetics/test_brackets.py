"""Brackets and bounds against known energies, exact fields and one another."""

from dataclasses import replace

import magnetic_support as cases
import numpy as np
import pytest
import ufl
from bent import ring
from hodge_support import slow
from magnetic_support import CM, MU_0, grid, within
from support import integral

import dolfinx_amfem as amfem
from dolfinx_amfem import Coil, Energy, Inductance, Magnetostatics

pytestmark = pytest.mark.filterwarnings("error")


def brackets(problem, domain, goal=None, levels=1, **options):
    run = amfem.levels(
        problem, domain, goal=goal or Energy(), max_levels=levels, verbose=False, **options
    )
    return [result.goal for result in run]


def holds(bracket, lower, upper=None):
    return bracket.lower <= (lower if upper is None else upper) and lower <= bracket.upper


def width(bracket):
    return (bracket.upper - bracket.lower) / abs(bracket.value)


@pytest.mark.parametrize("make", cases.STRAIGHT)
def test_each_level_brackets_a_known_energy(make):
    problem, domain, lower, upper = make()
    found = brackets(problem, domain, levels=3)
    assert all(holds(bracket, lower, upper) for bracket in found)
    assert width(found[-1]) < min(0.1, 0.6 * width(found[0]))


@slow
@pytest.mark.parametrize(("make", "most"), [(cases.coax, 1e-5), (cases.sphere, 0.1)])
def test_on_curved_cells(make, most):
    problem, domain, lower, upper = make()
    is_plane = domain.mesh.topology.dim == 2
    found = brackets(replace(problem, degree=1 + 2 * is_plane), domain, levels=1 + 3 * is_plane)
    assert all(holds(bracket, lower, upper) for bracket in found)
    assert width(found[-1]) < most


@slow
def test_an_exact_field_shows_the_error_of_the_quadrature_on_curved_cells():
    (bracket,) = brackets(Magnetostatics(normal_b=(MU_0, 0)), ring(radii=(1, 4)))
    assert 1 < bracket.upper / (MU_0 * 7.5 * np.pi) < 1 + 1e-7


@slow
def test_a_current_that_the_samples_miss_acts_far_beyond_its_cell():
    problem = Magnetostatics(
        current_density=lambda x: (x[0] < 0.37 * CM) / (0.37 * CM),
        tangential_h=dict.fromkeys(["xmin", "ymin", "ymax"], 0.0),
    )
    (bracket,) = brackets(problem, grid([0, 1, *range(20, 2001, 20)], 1))
    assert holds(bracket, MU_0 * CM**2 * (2000 - 0.74 / 3) / 2)


def waves(x):
    """A potential with A × n = 0 on the unit square or cube."""
    s = [ufl.sin(np.pi * y) for y in x]
    return (
        s[0] * s[1] if len(s) == 2 else ufl.as_vector([s[1] * s[2], s[0] * s[2], 2 * s[0] * s[1]])
    )


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=slow)])
def test_the_bound_is_just_above_the_error_for_a_smooth_current(dim):
    problem = Magnetostatics(current_density=lambda x: ufl.curl(ufl.curl(waves(x))))
    domain = amfem.Domain.from_grid(*[np.linspace(0, 1, 33 if dim == 2 else 5)] * dim)
    result = amfem.adapt(problem, domain, goal=Energy(), max_levels=1, verbose=False)
    solution, H = result.solution, ufl.curl(waves(ufl.SpatialCoordinate(domain.mesh)))
    squares = (solution.b / MU_0 - H) ** 2 + (solution.h - H) ** 2
    bound = amfem.error_bound(solution)
    assert (
        1 < bound.value / integral(MU_0 * squares * ufl.dx(degree=6)) ** 0.5 < (1.1, 2.2)[dim - 2]
    )
    energy = MU_0 * np.pi**2 * (1 / 4, 3 / 2)[dim - 2]
    assert energy < result.goal.upper
    # The lower end misses the energy of B's error, and a little for the samples of J.
    of_b = integral(MU_0 / 2 * (solution.b / MU_0 - H) ** 2 * ufl.dx(degree=6))
    assert 1 < (energy - result.goal.lower) / of_b < 1.04
    assert bound.is_guaranteed
    assert ("no polynomial" in "".join(result.assumptions)) == (dim == 3)


@slow
def test_a_smooth_current_is_not_proven_beside_a_wall_with_h():
    walls = dict.fromkeys(["xmin", "ymin", "ymax"], 0.0)
    problem = Magnetostatics(
        current_density=lambda x: (0, 0, ufl.sin(x[0] / CM)), tangential_h=walls
    )
    result = amfem.adapt(problem, grid(2, 1, 1), goal=Energy(), max_levels=2, verbose=False)
    assert not result.estimate.is_guaranteed
    assert "estimated" in result.assumptions[-1]
    assert holds(result.goal, MU_0 * CM**5 * (3 - 2 * np.sin(2) + np.sin(4) / 4) / 2)


def test_the_bound_is_the_misfit_of_the_returned_fields():
    problem, domain, *_ = cases.planar_core()
    mu, remanence = np.array([[3.0, 1], [1, 2]]), (2e-5, -1e-5)
    problem = replace(problem, permeability=mu, remanence=remanence, normal_b=(1e-5, 3e-5))
    result = amfem.adapt(problem, domain, max_levels=3, verbose=False)
    b, h = result.solution.b, result.solution.h
    misfit = b - MU_0 * ufl.as_matrix(mu) * h - ufl.as_vector(remanence)
    square = integral(ufl.dot(ufl.as_matrix(np.linalg.inv(mu)) * misfit, misfit) / MU_0 * ufl.dx)
    assert result.estimate.eta == pytest.approx(square**0.5, rel=1e-8)
    assert integral(ufl.curl(h) * ufl.dx) == pytest.approx(1)
    assert result.assumptions == ()


def test_two_sheets_of_current_have_their_exact_inductances():
    """Beside a wall with H = 0, each field rises through its sheet and is then constant."""
    domain = grid(4, 1).tag_cells(a=within((0, 1)), b=within((2, 3)))
    coils = {"a": Coil("a", turns=10, current=3), "b": Coil("b", turns=2, direction=-1, current=0)}
    problem = Magnetostatics(coils=coils, tangential_h=dict.fromkeys(["xmin", "ymin", "ymax"], 0.0))
    problem = replace(problem, degree=2)
    goals = [Inductance("a"), Inductance("b"), Inductance("a", "b"), Energy()]
    (found,) = brackets(problem, domain, goals)
    for bracket, exact in zip(found, [1000 / 3, 16 / 3, -30, 1500], strict=True):
        assert holds(bracket, MU_0 * exact)
        assert width(bracket) < 1e-9


@slow
@pytest.mark.parametrize(
    ("data", "exact"),
    [
        ({"permeability": lambda x: 1 + 9 * (x[0] > 0.37 * CM), "tangential_h": (0, 1)}, 6.67),
        ({"remanence": lambda x: (MU_0 * (x[0] > 0.37 * CM), 0 * x[0])}, 0.63),
    ],
)
def test_a_step_between_the_samples_widens_the_bracket(data, exact):
    found = brackets(Magnetostatics(**data), grid(1, 1), levels=4)
    assert all(holds(bracket, MU_0 * CM**2 * exact / 2) for bracket in found)


def draw(rng, dim):
    """Any terms on a small grid, with round numbers and equal values as often as random ones."""

    def number(*round_ones):
        return rng.choice(round_ones) if rng.random() < 0.6 else rng.uniform(0.1, 3)

    def vector(size):
        return size * np.array([number(0, 0, 1, -1) for _ in range(dim)])

    unit, active = rng.choice([1, 1e-3, 50]), np.ones((4, 3, 1)[:dim], bool)
    active[1, 1] = rng.random() < 0.6
    steps = [[0, *(number(1, 1, 1, 0.02) for _ in range(n))] for n in active.shape]
    axes = [unit * (np.cumsum(step) + rng.choice([0, 1e3])) for step in steps]

    def block(i, j):
        return within(axes[0][i : i + 2], axes[1][j : j + 2], unit=1)

    domain = amfem.Domain.from_grid(*axes, active=active)
    domain = domain.tag_cells(a=block(0, 0), b=block(3, 1), c=block(2, 1), d=block(2, 2))
    factor = rng.normal(size=(dim, dim))
    materials = [1, 1e3, 1e6, 0.5, factor @ factor.T + 0.1 * np.eye(dim)]
    applied = vector(1 / unit) * (rng.random() < 0.5)
    sides = [side for side in ("xmin", "xmax", "ymin", "ymax") if rng.random() < 0.4][:3]
    ends = {"cut": "zmin", "direction": (0, 0, 1)} if dim == 3 else {}
    problem = Magnetostatics(
        permeability={tag: materials[rng.integers(5)] for tag in "acd"},
        remanence={tag: vector(MU_0 / unit) for tag in "bd" if rng.random() < 0.4},
        current_density={"c": number(0, 1, -1) / unit**2 * (np.eye(3)[2] if dim == 3 else 1)},
        coils={
            tag: Coil(tag, current=number(0, 1, -1), turns=number(1, 2), **ends) for tag in "ab"
        },
        tangential_h=dict.fromkeys(sides, applied),
        normal_b=vector(MU_0 / unit) * (rng.random() < 0.3),
    )
    return problem, domain


def check_draw(seed, dim):
    """Brackets of one goal from other degrees, meshes and companions share a point."""
    problem, domain = draw(np.random.default_rng([dim, seed]), dim)
    goals = [Energy(), Inductance("a"), Inductance("a", "b")]
    found = brackets(problem, domain, goals, levels=2)
    found += brackets(replace(problem, degree=2), domain, goals, levels=5 - dim)
    alone = brackets(problem, domain, Energy()), [], brackets(problem, domain, Inductance("b", "a"))
    for some, others in zip(zip(*found, strict=True), alone, strict=True):
        assert max(b.lower for b in (*some, *others)) <= min(b.upper for b in (*some, *others))
    return found


@pytest.mark.parametrize(
    ("seed", "dim"),
    [(0, 2), (1, 2), *(pytest.param(s, 2 + s % 2, marks=slow) for s in range(2, 6))],
)
def test_random_problems_agree_with_themselves(seed, dim):
    check_draw(seed, dim)
