"""Brackets where a shortcut, a quadrature or rounding could make them false or useless."""

import numpy as np
import pytest
from bent import straight_ring
from support import all_brackets, assert_holds, grid, unit_grid

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson
from dolfinx_amfem.problems.poisson import system
from dolfinx_amfem.problems.poisson.estimators import hypercircle
from dolfinx_amfem.problems.poisson.goals import duals, own_dual


def halved_top():
    return unit_grid(4).tag_boundary(
        a=lambda x: (x[1] == 1) & (x[0] <= 0.5), b=lambda x: (x[1] == 1) & (x[0] >= 0.5)
    )


def last(problem, domain, goal, **options):
    return all_brackets(problem, domain, goal, **options)[-1].goal


@pytest.mark.parametrize("film", [(0.5, 20.0), (0.1, 20.0), (0.5, 5.0), (1.0, 20.0)])
def test_two_films_on_one_surface(film):
    terms = {"dirichlet": {"ymin": 0.0}, "neumann": 0.0, "robin": {"a": (1.0, 20.0), "b": film}}
    halves = [MeanPotential("a"), MeanPotential("b")]
    a, b = last(MixedPoisson(degree=3, **terms), halved_top(), halves, rtol=1e-7)
    whole = last(MixedPoisson(degree=2, **terms), halved_top(), MeanPotential("ymax"), rtol=1e-5)
    assert whole.lower <= (a.upper + b.upper) / 2 and (a.lower + b.lower) / 2 <= whole.upper


@pytest.mark.parametrize(
    "terms",
    [
        {"dirichlet": {"a": 1.0, "ymin": 0.0}},
        {"dirichlet": {"a": 1235.0, "ymin": 1237.5}, "permeability": np.diag([1e-3, 1e-5])},
        {"dirichlet": {"ymin": 0.0}, "robin": {"a": (2.0, 1.0)}, "reaction": 1.0},
        {"dirichlet": {"ymin": 0.0}, "robin": {"a": (1.0, 1.0), "b": (1.0, 0.0)}},
        {"dirichlet": {"a": -2.0}, "robin": {"ymin": (1.0, 0.0)}, "total_flow": {"xmax": 0.0}},
    ],
)
@pytest.mark.parametrize("shortcut", ["own dual", "no repair"])
def test_a_shortcut_gives_the_bracket_of_the_run_without_it(terms, shortcut, monkeypatch):
    problem, taken = MixedPoisson(neumann=0.0, degree=2, **terms), []
    alone = own_dual.enclose_alone
    monkeypatch.setattr(duals, "enclose_alone", lambda *given: taken.append(1) or alone(*given))
    short = last(problem, halved_top(), FlowRate("a"), max_levels=1)
    assert taken
    if shortcut == "own dual":
        monkeypatch.setattr(duals, "as_multiple", lambda *_: None)
    else:
        monkeypatch.setattr(own_dual, "NEGLIGIBLE", 0.0)
        monkeypatch.setattr(hypercircle, "NEGLIGIBLE", 0.0)
    long = last(problem, halved_top(), FlowRate("a"), max_levels=1)
    width = long.upper - long.lower
    assert abs(short.lower - long.lower) + abs(short.upper - long.upper) < 0.03 * width


def test_a_stiff_film_gives_the_bracket_of_the_run_that_does_not_fix_it(monkeypatch):
    problem = MixedPoisson(dirichlet={"a": 1.0}, robin={"ymin": (1e5, 0.0)}, neumann=0.0)
    short = last(problem, halved_top(), FlowRate("a"), max_levels=1)
    monkeypatch.setattr(system, "_STIFF", np.inf)
    long = last(problem, halved_top(), FlowRate("a"), max_levels=1)
    assert np.allclose([short.lower, short.upper], [long.lower, long.upper], rtol=2e-3)


def test_a_source_written_as_a_comparison():
    def disc(x):
        return ((x[0] - 0.371) ** 2 + (x[1] - 0.619) ** 2 < 0.004**2) / (np.pi * 0.004**2)

    domain = unit_grid(4).tag_boundary(rim=lambda x: True)
    assert_holds(MixedPoisson(disc), domain, FlowRate("rim"), 1.0, 0.2)


@pytest.mark.parametrize(("radius", "degree"), [(0.1, 4), (0.001, 3), (0.001, 4)])
def test_a_smooth_permeability_with_a_steep_inverse(radius, degree):
    domain, thiem = grid(np.linspace(radius, 1000, 9), [0, 125]), 125 / np.log(1000 / radius)
    problem = MixedPoisson(0.0, lambda x: x[0], {"xmin": 1.0, "xmax": 0.0}, 0.0, degree=degree)
    solution = amfem.solve(problem, domain)
    lower, upper = amfem.flow_rate_bounds(solution, "xmax")
    assert lower <= thiem <= upper
    least_error = abs(solution.flow_rate("xmax") - thiem) / thiem**0.5  # by Cauchy and Schwarz
    assert amfem.error_bound(solution).value >= least_error
    assert_holds(problem, domain, FlowRate("xmax"), thiem, 0.2)


@pytest.mark.parametrize(
    ("start", "kind"), [(0.897, "robin"), (0.108, "robin"), (0.637, "neumann"), (0.3, "dirichlet")]
)
def test_data_that_looks_smooth_at_first(start, kind):
    def g(x):
        return np.maximum(x[1] - start, 0) ** 2

    terms, factor = {
        "robin": ({"robin": {"xmin": (4.0, g)}}, 0.8),
        "neumann": ({"neumann": {"xmin": g, ...: 0.0}}, -1),
        "dirichlet": ({"dirichlet": {"xmin": g, "xmax": 0.0}}, 1),
    }[kind]
    problem = MixedPoisson(degree=2, **{"dirichlet": {"xmax": 0.0}, "neumann": 0.0} | terms)
    assert_holds(problem, unit_grid(6), FlowRate("xmax"), factor * (1 - start) ** 3 / 3, 1e-6)


@pytest.mark.filterwarnings("ignore:.*rounding")
@pytest.mark.parametrize("excess", [0, 1])
def test_gravity_cancels_the_pressure(excess):
    problem = MixedPoisson(
        permeability=1e-12,
        body_force=[0, -9810.0],
        dirichlet={"ymax": 1e5, "ymin": 1e5 + 981000 + excess},
        neumann=0.0,
        degree=2,
    )
    domain = grid(np.linspace(0, 1000, 5), np.linspace(0, 100, 5))
    [level] = all_brackets(problem, domain, FlowRate("ymax"), rtol=1e-6)
    assert level.goal.lower <= 1e-11 * excess <= level.goal.upper < 1e-11 * (excess + 1e-3)


@pytest.mark.filterwarnings("ignore:.*rounding")
@pytest.mark.parametrize("k", [1e-8, 1e-10, 1e-12])
def test_a_small_flow_beside_a_large_one(k):
    domain = unit_grid(4).tag_cells(sand=lambda x: x[0] < 0.5)
    terms = {"sand": 1.0}, {"sand": 1.0, ...: k}, {"xmin": 0.0, "xmax": 0.0}, 0.0
    [level] = all_brackets(MixedPoisson(*terms, degree=2), domain, FlowRate("xmax"), rtol=1e-6)
    assert level.goal.lower <= 0.25 / (1 + 1 / k) <= level.goal.upper < k


def test_a_goal_that_is_zero_stops_early_and_says_why():
    problem = MixedPoisson(source=lambda x: x[0] - 0.5, degree=2)
    with pytest.warns(RuntimeWarning, match="zero"):
        found = all_brackets(problem, unit_grid(3), MeanPotential("all"), rtol=1e-6)
    assert found[-1].solution.dofs < 100_000 and found[-1].goal.lower < 0 < found[-1].goal.upper


def test_a_tolerance_below_rounding_stops_early_and_says_why():
    problem = MixedPoisson(dirichlet={"xmin": 1.0, "xmax": 0.0}, neumann=0.0)
    with pytest.warns(RuntimeWarning, match="rounding"):
        found = all_brackets(problem, unit_grid(3), FlowRate("xmax"), rtol=1e-17)
    assert len(found) == 1 and not found[-1].converged


def test_a_datum_does_not_loosen_the_tolerance_of_a_potential():
    found = []
    for datum in (0.0, 1235.0):
        problem = MixedPoisson(dirichlet={"ymin": datum}, total_flow={"a": 1.0}, neumann=0.0)
        found.append(last(problem, halved_top(), MeanPotential("a"), rtol=1e-3))
    assert abs(found[1].value - 1235 - found[0].value) < 2e-3 * abs(found[0].value)
    assert found[1].upper - found[1].lower < 2.1e-3 * abs(found[0].value)


def test_a_result_shows_what_it_takes_on_trust():
    def result(domain, **terms):
        [tag, *_] = terms["dirichlet"]
        return all_brackets(MixedPoisson(**terms), domain, FlowRate(tag), max_levels=1)[0]

    plain = {"dirichlet": {"a": 1.0, "ymin": 0.0}, "neumann": 0.0}
    assert result(halved_top(), **plain).assumptions == ()
    sampled = result(halved_top(), source=lambda x: x[0] > 0.3, **plain)
    assert "assumes: source is sampled" in repr(sampled)
    assert "polygon" in repr(result(straight_ring(), dirichlet={"inner": 1.0, "outer": 0.0}))
