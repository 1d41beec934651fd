"""Lists of goals, and the matrix of conductances."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from random_problems import SIDES, Case
from support import COMM, box, owned, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import Conductances, FlowRate, MeanPotential, MixedPoisson


def run(problem, domain, goal, **options):
    return amfem.adapt(problem, domain, goal=goal, verbose=False, **options)


def holds(bracket, value):
    return np.all(bracket.lower <= value) and np.all(value <= bracket.upper)


def half(bracket):
    return (bracket.upper - bracket.lower) / 2


def square(n=4):
    """Its west and east sides are whole, and the middle half of the south and the north tagged."""
    return sides(box(2, n)).tag_boundary(
        south=lambda x: np.isclose(x[1], 0) & (abs(x[0] - 0.5) < 0.251),
        north=lambda x: np.isclose(x[1], 1) & (abs(x[0] - 0.5) < 0.251),
    )


@pytest.mark.parametrize("options", [{"rtol": 1e-4}, {"tol": 1e-11}, {"rtol": 1e-4, "tol": 1e-9}])
def test_goals_of_any_size_each_meet_the_tolerance(options):
    """u = 1e-6 cosh(x) / cosh(1) has a flow of size 1e-18, and potentials of size 1e-6."""
    problem = MixedPoisson(0, 1e-12, {"right": 1e-6}, 0, degree=2, reaction=1e-12)
    domain = sides(box(2, 2)).tag_cells(all=lambda x: True)
    goals = [FlowRate("right"), MeanPotential("left"), MeanPotential("all")]
    result = run(problem, domain, goals, **options)
    exact = 1e-6 * np.array([-1e-12 * np.tanh(1), 1 / np.cosh(1), np.tanh(1)])
    assert result.converged
    assert result.goal == result.goals
    assert str(result).count("goal = ") == 3
    for bracket, value in zip(result.goals, exact, strict=True):
        assert holds(bracket, value)
        assert half(bracket) <= max(options.get("tol", 0), options.get("rtol", 0) * abs(value))
    squares = COMM.allreduce(owned(result.estimate.eta_squared).sum())
    assert squares == pytest.approx(result.estimate.eta**2)


def test_a_list_of_one_is_that_goal():
    problem, goal = MixedPoisson(1, dirichlet={"south": 0}, neumann=0), MeanPotential("left")
    alone, listed = (run(problem, square(), one, max_levels=3) for one in (goal, [goal]))
    assert alone.goals == listed.goals == (alone.goal,)
    assert alone.estimate.eta == listed.estimate.eta == half(alone.goal)
    assert run(problem, square(), None, max_levels=1).goals == ()


def test_a_goal_that_is_zero_does_not_hold_up_the_others():
    problem = MixedPoisson(dirichlet={"left": 1, "right": -1, "south": 0}, neumann=0, degree=2)
    goals = [FlowRate("south"), FlowRate("left"), FlowRate("north")]  # by symmetry, and closed
    with pytest.warns(RuntimeWarning, match=r"the goal FlowRate\(tag='south'\) is zero"):
        result = run(problem, square(), goals, rtol=1e-3, max_dofs=2e4)
    assert not result.converged
    assert holds(result.goals[0], 0)
    assert holds(result.goals[2], 0)
    assert half(result.goals[1]) <= 1e-3 * abs(result.goals[1].value)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_conductances_of_a_leaky_slab(dim):
    """The data of the problem does not matter to them."""
    problem = MixedPoisson(5, 1, {"left": 3e7, "right": 3e7 + 1}, 0, degree=2, reaction=4)
    result = run(problem, sides(box(dim, 2)), Conductances(["left", "right"]), rtol=1e-3)
    exact = 2 / np.sinh(2) * np.array([[np.cosh(2), -1], [-1, np.cosh(2)]])
    assert result.converged
    assert result.assumptions == ()
    assert holds(result.goal, exact)
    assert (half(result.goal) <= 1e-3 * abs(exact)).all()
    assert "at most" in str(result)


def test_a_cross_capacitor_has_lampards_capacitance():
    """Opposite sides of a square have ln 2 / π, if the gaps between the sides are narrow."""
    gap, locators = 1e-3, {}
    for side, (axis, end) in SIDES.items():
        locators[side] = lambda x, axis=axis, end=end: (
            np.isclose(x[axis], end) & (abs(x[1 - axis] - 0.5) < 0.5 - gap / 2)
        )
    axis = [0, gap, 0.01, 0.1, 0.5, 0.9, 0.99, 1 - gap, 1]
    domain = amfem.Domain.from_grid(axis, axis).tag_boundary(**locators)
    problem = MixedPoisson(dirichlet=dict.fromkeys(SIDES, 0), neumann=0, degree=2)
    C = run(problem, domain, Conductances(list(SIDES)), rtol=1e-2).goal
    assert C.lower[0, 1] < -np.log(2) / np.pi < C.upper[0, 1]
    assert (C.lower.sum(axis=0) < 0).all()
    assert (C.upper.sum(axis=0) > 0).all()


def test_an_electrode_that_leads_nowhere_has_no_conductance():
    active = np.array([[True, False, True]] * 2)
    domain = amfem.Domain.from_grid([0, 1, 2], [0, 1, 2, 3], active=active).tag_boundary(
        a=lambda x: np.isclose(x[0], 0) & (x[1] < 1.1),
        b=lambda x: np.isclose(x[1], 0) & (x[0] > 0.9),
    )
    problem = MixedPoisson(dirichlet={"a": 0, "b": 0, "ymax": 0}, neumann=0, degree=2)
    result = run(problem, domain, Conductances(["a", "b", "ymax"]), rtol=1e-2)
    assert result.converged
    assert abs(np.array([result.goal.lower[2], result.goal.upper[2]])).max() < 1e-10
    assert run(problem, domain, Conductances(["ymax"]), rtol=1e-2).converged


def test_checkpoints_know_the_list(folder):
    problem = MixedPoisson(1, dirichlet={"left": 1, "south": 0}, neumann=0)
    goals = [Conductances(["left", "south"]), MeanPotential("right")]
    run(problem, square(), goals, max_levels=2, checkpoint=folder)
    resumed = run(problem, square(), goals, rtol=0.1, checkpoint=folder)
    fresh = run(problem, square(), goals, rtol=0.1)
    assert resumed.converged
    for one, other in zip(resumed.goals, fresh.goals, strict=True):
        assert np.all((one.lower < other.upper) & (other.lower < one.upper))
    with pytest.raises(ValueError, match="differs in its goal"):
        run(problem, square(), goals[:1], max_levels=2, checkpoint=folder)


@pytest.mark.parametrize(
    ("goal", "error", "message"),
    [
        (lambda: [], TypeError, "one or more"),
        (lambda: [FlowRate("left"), "right"], TypeError, "goal must be"),
        (lambda: Conductances("left"), TypeError, "list of tags"),
        (lambda: Conductances([1.5]), TypeError, "number of a tag"),
        (lambda: Conductances(["left", "left"]), ValueError, "different tags"),
        (lambda: Conductances(["left", "right"]), ValueError, "'right' is not all Dirichlet"),
        (lambda: Conductances(["corner"]), ValueError, "touches other Dirichlet"),
        (lambda: Conductances(["nowhere"]), ValueError, "Unknown facet tag"),
    ],
)
def test_bad_goals(goal, error, message):
    domain = square().tag_boundary(corner=lambda x: np.isclose(x[0], 0) & (x[1] < 0.3))
    with pytest.raises(error, match=message):
        run(MixedPoisson(dirichlet={"left": 1}, neumann=0), domain, goal(), max_levels=1)


def check_conductances(seed):
    """Each column must agree with the flow rates of the problem that defines it."""
    case = Case(seed)
    given = case.problem
    robin = {tag: pair for tag, pair in (given.robin or {}).items() if tag[:4] in ("sout", "nort")}
    problem = replace(given, dirichlet={"west": 1, "east": 0}, robin=robin, total_flow=None)
    problem = replace(problem, neumann=0, robin={t: (h, 0.5) for t, (h, _) in robin.items()})
    if any(np.max(h(np.ones((3, 1))) if callable(h) else h) > 1e12 for h, _ in robin.values()):
        problem = replace(problem, robin=None)  # as good as a jump
    if case.origin == 0:  # the axis can be no electrode
        problem = replace(problem, axisymmetric=False)
    defining = replace(
        problem,
        source=0,
        body_force=None,
        point_sources=(),
        robin={tag: (h, 0) for tag, (h, _) in (problem.robin or {}).items()},
        degree=2,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        C = run(problem, case.domain(2, COMM), Conductances(["west", "east"]), max_levels=2).goal
        goals, alone = [FlowRate("west"), FlowRate("east")], case.domain(2, MPI.COMM_SELF)
        flows = run(defining, alone, goals, max_levels=8 - 2 * case.dim).goals
    for i, flow in enumerate(flows):
        assert max(C.lower[i, 0], -flow.upper) <= min(C.upper[i, 0], -flow.lower), (seed, C, flows)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 9))]
)
def test_random_conductances(seed):
    check_conductances(seed)
