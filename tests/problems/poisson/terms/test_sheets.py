"""Contact resistances and fractures, against closed forms and an independent code."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bent import at_radius, onto_sphere, straight_ring
from dolfinx import fem
from support import COMM, assert_holds, flux_error, grid, unit_grid

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson, PotentialAt, Sheet

DRIVEN = {"dirichlet": {"xmin": 1.0, "xmax": 0.0}, "neumann": 0.0}
methods = pytest.mark.parametrize("method", ["hybrid", "saddle_point"])
dims = pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])


def plane(axis, at, start=-np.inf, end=np.inf):
    def locate(x):
        return np.isclose(x[axis], at) & (x[1 - axis] > start - 1e-9) & (x[1 - axis] < end + 1e-9)

    return locate


def square(n=4, dim=2):
    domain = unit_grid(n, dim).tag_cells(all=lambda x: True, left=lambda x: x[0] < 0.5)
    return domain.tag_facets(across=plane(0, 0.5), along=plane(1, 0.5))


NETWORK = {
    f"{'xy'[axis]} = {at}": plane(axis, at, *span)
    for at, span in {0.5: (0, 1), 0.75: (0.5, 1), 0.625: (0.5, 0.75)}.items()
    for axis in (0, 1)
}


def assert_exact(solution, flow, tag="xmax", rtol=1e-11):
    assert solution.flow_rate(tag) == pytest.approx(flow, rel=rtol, abs=0)
    lower, upper = amfem.flow_rate_bounds(solution, tag)
    assert lower <= flow <= upper and upper - lower < 100 * rtol * flow
    assert amfem.error_bound(solution).value < 1e-9 * solution.norm()


@dims
@methods
@pytest.mark.parametrize(
    ("sheets", "flow"),
    [
        ({"across": Sheet(3.0)}, 1 / 4),
        ({"along": Sheet(5.0, 2.0)}, 1 + 2),
        # The junction's two branches are in series with the fracture, as the barrier with the rock.
        ({"along": Sheet(0.0, 2.0), "across": Sheet(1.0, junction=0.25)}, 1 / 2 + 1 / (0.5 + 0.5)),
    ],
    ids=["series", "parallel", "junction"],
)
def test_layers_are_exact(dim, method, sheets, flow):
    problem = MixedPoisson(sheets=sheets, **DRIVEN)
    solution = amfem.solve(problem, square(2, dim), method=method)
    assert_exact(solution, flow)
    assert solution.flow_rate("across", (1, 0, 0)) == pytest.approx(flow)
    assert solution.flow_rate("xmin") == pytest.approx(-flow)
    assert solution.norm() ** 2 == pytest.approx(flow)  # the power that a drop of one spends


@methods
def test_in_si_units_far_from_the_origin(method):
    x0, K, T, R = 4e5, 1e-14, 1e-10, 3e16
    domain = grid(x0 + np.linspace(0, 800, 5), x0 + np.linspace(0, 4, 3))
    domain = domain.tag_facets(
        fault=lambda x: x[0] == x0 + 200, fracture=lambda x: abs(x[1] - x0 - 2) < 1e-6
    )
    terms = {"permeability": K, "dirichlet": {"xmin": 1.01e7, "xmax": 1e7}, "neumann": 0.0}
    for sheets, flow in (
        ({"fault": Sheet(R)}, 4 / (800 / K + R)),
        ({"fracture": Sheet(1e4, T)}, (4 * K + T) / 800),
    ):
        solution = amfem.solve(MixedPoisson(sheets=sheets, **terms), domain, method=method)
        assert_exact(solution, 1e5 * flow, rtol=1e-9)


def wave(R, T):
    """For u = cos πx at y = 1 and 0 at y = 0: u = cos πx (a cosh + b sinh)(π(y − ½)) on each side.

    Returns a and b below, and then above.
    """
    k, c, s = np.pi, np.cosh(np.pi / 2), np.sinh(np.pi / 2)
    equations = [
        [c, -s, 0, 0, 0],
        [0, 0, c, s, 0],
        [1, R / 2 * k, 0, 0, -1],
        [0, 0, 1, -R / 2 * k, -1],
        [0, -k, 0, k, -T * k**2],
    ]
    return np.linalg.solve(equations, [0, 1, 0, 0, 0])[:4]


def wave_problem(R, T, degree=2):
    dirichlet = {"ymin": 0.0, "ymax": lambda x: ufl.cos(np.pi * x[0])}
    return MixedPoisson(0.0, 1.0, dirichlet, 0.0, degree=degree, sheets={"along": Sheet(R, T)})


def wave_mean(R, T):
    a, b, c, d = wave(R, T)
    return 2 / np.pi**2 * ((a + c) * np.sinh(np.pi / 2) + (d - b) * (np.cosh(np.pi / 2) - 1))


EXTREMES = [(1.0, 0.0), (0.0, 1.0), (1e-8, 1e8), (1e8, 1e-8)]


@pytest.mark.parametrize(
    ("R", "T"), [(0.1, 0.3), *(pytest.param(*pair, marks=pytest.mark.slow) for pair in EXTREMES)]
)
def test_brackets_hold_a_smooth_solution(R, T):
    assert_holds(wave_problem(R, T), square(2), MeanPotential("left"), wave_mean(R, T), 1e-6)


@pytest.mark.slow
@methods
def test_brackets_in_3d(method):
    goal, exact = MeanPotential("left"), wave_mean(0.1, 0.3)
    assert_holds(wave_problem(0.1, 0.3), square(2, 3), goal, exact, 1e-3, method=method)


@pytest.mark.parametrize("sharp", [False, True])
def test_the_bound_is_sharp_and_the_estimate_follows_the_error(sharp):
    (a, b, c, d), ratios = wave(0.1, 0.3), []

    def flux(x):
        y, below = np.pi * (x[1] - 0.5), x[1] < 0.5
        u = ufl.conditional(below, a, c) * ufl.cosh(y) + ufl.conditional(below, b, d) * ufl.sinh(y)
        return -ufl.grad(ufl.cos(np.pi * x[0]) * u)

    for n in (4, 8):
        solution = amfem.solve(wave_problem(0.1, 0.3), square(n))
        error = flux_error(solution, flux)  # in the rock, which has most of it
        assert error < amfem.error_bound(solution, sharp=sharp).value < 1.15 * error
        ratios.append(amfem.estimate(solution).eta / error)
    assert ratios[1] == pytest.approx(ratios[0], rel=0.15)


@pytest.mark.parametrize(("R", "T"), [(0.1, 0.0), (0.0, 0.3)])
def test_a_thin_meshed_layer_tends_to_its_sheet(R, T):
    errors = []
    for a in (1e-2, 1e-3):
        domain = grid(np.linspace(0, 1, 9), [0, 0.25, 0.5 - a / 2, 0.5 + a / 2, 0.75, 1])
        domain = domain.tag_cells(layer=lambda x, a=a: abs(x[1] - 0.5) < a / 2)
        K = {"layer": a / R if R else T / a, ...: 1.0}
        problem = replace(wave_problem(R, T), sheets=None, permeability=K)
        domain = domain.tag_cells(left=lambda x: x[0] < 0.5)
        found = amfem.adapt(problem, domain, goal=MeanPotential("left"), rtol=1e-5, verbose=False)
        errors.append(abs(found.goal.value / wave_mean(R, T) - 1))
    assert errors[1] < 5e-4 and errors[1] < errors[0] / 5


@pytest.mark.parametrize(
    ("sheet", "inflow", "mean"),
    [
        (Sheet(1e-8, 1.0), 1e-4, 1.199232890),
        pytest.param(Sheet(1.0, 1e-8), 1e-4, 2.322354292, marks=pytest.mark.slow),
        (Sheet(1.0), 0.0, 2.322374976),
    ],
    ids=["conducting", "blocking", "contact"],
)
def test_the_regular_network_of_flemisch_et_al(sheet, inflow, mean):
    """The means are from an independent code, to 5e-9."""
    problem = MixedPoisson(0.0, 1.0, {"xmax": 1.0}, {"xmin": -1.0, ...: 0.0}, degree=2)
    fed = {"y = 0.5": replace(sheet, neumann={"xmin": -inflow})} if inflow else {}
    problem = replace(problem, sheets=dict.fromkeys(NETWORK, sheet) | fed)
    goals = [MeanPotential("all"), FlowRate("xmax")]
    domain, flow = square(8).tag_facets(**NETWORK), 1 + inflow
    result = amfem.adapt(problem, domain, goal=goals, rtol=5e-6, verbose=False)
    for found, exact in zip(result.goals, (mean, flow), strict=True):
        assert result.converged and found.lower - 5e-9 <= exact <= found.upper + 5e-9
    assert result.solution.flow_rate("xmin") == pytest.approx(-flow)


SIZES = (1e-8, 1e-4, 1.0, 1e4, 1e8)


@pytest.mark.parametrize("R", [1e-8, *(pytest.param(R, marks=pytest.mark.slow) for R in SIZES[1:])])
def test_multigrid_is_robust(R):
    domain = square(32).tag_facets(lone=plane(1, 0.25, 0.125, 0.375), **NETWORK)
    for T in (0.0, *SIZES):
        sheets = dict.fromkeys([*NETWORK, "lone"], Sheet(R, T))
        solution = amfem.solve(MixedPoisson(1.0, degree=2, sheets=sheets, **DRIVEN), domain)
        assert 5 < solution.iterations <= 30, (T, solution.iterations)
        inflow, outflow = -solution.flow_rate("xmin"), solution.flow_rate("xmax")
        assert outflow - inflow == pytest.approx(1, abs=1e-8 + 1e-12 * outflow)


@pytest.mark.slow
def test_multigrid_is_robust_in_3d():
    domain = square(8, 3).tag_facets(lone=plane(1, 0.25, 0.125, 0.375), **NETWORK)
    for R, T in ((1e-8, 1e8), (1.0, 1.0), (1e8, 1e-8), (1e8, 1e4), (1e8, 1e8)):
        sheets = dict.fromkeys([*NETWORK, "lone"], Sheet(R, T))
        solution = amfem.solve(MixedPoisson(1.0, sheets=sheets, **DRIVEN), domain)
        assert 10 < solution.iterations <= 30, (R, T, solution.iterations)


@pytest.mark.slow
def test_a_resistance_that_varies():
    """A unit flux crosses the sheet, behind which u has a harmonic function less."""

    def behind(x):
        return -x[0] - 2 - ufl.exp(x[1]) * ufl.cos(x[0] - 0.5)

    domain = square(2).tag_boundary(far=lambda x: x[0] > 0.49)
    neumann = {"far": lambda x: -ufl.grad(behind(x)), ...: 0.0}
    sheets = {"across": Sheet(lambda x: 2 + ufl.exp(x[1]))}
    problem = MixedPoisson(0.0, 1.0, {"xmin": 0.0}, neumann, degree=2, sheets=sheets)
    assert_holds(problem, domain, MeanPotential("all"), -1.5 - (np.e - 1) * np.sin(0.5), 1e-6)


@pytest.mark.parametrize(
    ("T", "conductance", "rtol"),
    [
        (lambda x: 1 + x[0], 1 / np.log(2), 1e-6),
        (lambda x: np.where(x[0] < 0.3, 1.0, 20.0), 1 / (0.3 + 0.7 / 20), 1e-2),
    ],
    ids=["smooth", "step"],
)
def test_a_transmissivity_that_varies(T, conductance, rtol):
    """The sheet is all but sealed, which changes the flow by less than 1e-9."""
    problem = MixedPoisson(degree=2, sheets={"along": Sheet(1e9, T)}, **DRIVEN)
    assert_holds(problem, square(2), FlowRate("xmax"), 1 + conductance, rtol)


def test_functions_and_constants():
    domain = square()
    R = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    R.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 5.0))  # each side has half the sheet
    for sheets, flow in (
        ({"across": Sheet(R)}, 1 / 4),
        ({"along": Sheet(transmissivity=fem.Constant(domain.mesh, 2.0))}, 3),
    ):
        assert_exact(amfem.solve(MixedPoisson(sheets=sheets, **DRIVEN), domain), flow)


@methods
def test_a_body_force_and_a_total_flow(method):
    terms = {"sheets": {"along": Sheet(1.0, 2.0)}, "neumann": 0.0, "dirichlet": {"xmin": 0.0}}
    problem = MixedPoisson(body_force=(3.0, 0.0), total_flow={"xmax": 6.0}, **terms)
    solution = amfem.solve(problem, square(), method=method)
    assert solution.flow_rate("xmin") == pytest.approx(-6)
    assert_holds(problem, square(), MeanPotential("xmax"), 3 - 6 / 3, 1e-9, method=method)


def test_the_potential_may_jump_where_a_resistance_meets_the_boundary():
    domain = square().tag_boundary(hot=lambda x: x[0] < 0.51, cold=lambda x: x[0] > 0.49)
    problem = MixedPoisson(dirichlet={"hot": 1.0, "cold": 0.0}, sheets={"across": Sheet(1e4)})
    result = amfem.adapt(problem, domain, goal=FlowRate("cold"), rtol=1e-5, verbose=False)
    assert result.converged and 1 / (1e4 + 1) < result.goal.lower < result.goal.upper < 1e-4
    with pytest.raises(ValueError, match="jumps"):
        amfem.error_bound(amfem.solve(replace(problem, sheets={"across": Sheet(1, 1)}), domain))


@dims
def test_one_function_may_give_both_sides_their_potential(dim):
    """It is harmonic on each side, and jumps by R times its flux."""

    def u(x):
        return np.cos(x[1]) * (np.sinh(x[0] - 0.5) + 2 * np.cosh(x[0] - 0.5) * (x[0] > 0.5))

    problem = MixedPoisson(dirichlet=u, degree=2, sheets={"across": Sheet(2.0)})
    exact = 2 * np.sin(1) * (1 - np.cosh(0.5))
    assert_holds(problem, square(2, dim), MeanPotential("left"), exact, 1e-6 if dim == 2 else 1e-4)


@pytest.mark.slow
def test_on_a_bent_domain():
    circles = {"inner": 1.0, "sheet": 1.5, "outer": 2.0}
    domain = straight_ring().tag_facets(**{name: at_radius(r) for name, r in circles.items()})
    domain = domain.bend({name: onto_sphere(r) for name, r in circles.items()})
    terms = {"degree": 2, "sheets": {"sheet": Sheet(3.0, 2.0)}}
    problem = MixedPoisson(dirichlet={"inner": 1.0, "outer": 0.0}, **terms)
    assert_holds(problem, domain, FlowRate("outer"), 2 * np.pi / (np.log(2) + 3 / 1.5), 1e-5)

    # A force of 1/r drives a flow round the ring, whose power is the square of the norm.
    force = lambda x: ufl.as_vector([-x[1], x[0]]) / (x[0] ** 2 + x[1] ** 2)  # noqa: E731
    solution = amfem.solve(MixedPoisson(body_force=force, neumann=0.0, **terms), domain)
    error = abs(solution.norm() - np.sqrt(2 * np.pi * (np.log(2) + 2 / 1.5)))
    assert error < amfem.error_bound(solution).value < 0.02 * solution.norm()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sheets", "flow"),
    [({"along": Sheet(3.0, 1.0)}, np.pi / 4), ({"across": Sheet(1.0, 2.0)}, np.pi * (1 + 2))],
    ids=["disc", "tube"],
)
def test_a_body_of_revolution(sheets, flow):
    dirichlet = {"ymin": 1.0, "ymax": 0.0}
    problem = MixedPoisson(0.0, 1.0, dirichlet, 0.0, degree=2, sheets=sheets, axisymmetric=True)
    assert_holds(problem, square(), FlowRate("ymax"), flow, 1e-5)


def test_a_periodic_cell():
    """One sheet lies on the glued sides, and the other crosses them."""
    domain = square().make_periodic((1, 0), (0, 1))
    sheets = {"xmin": Sheet(1.0, junction=0.25), "along": Sheet(0.0, 2.0)}
    solution = amfem.solve(MixedPoisson(body_force=(1.0, 0.0), sheets=sheets), domain)
    assert solution.flow_rate("across", (1, 0)) == pytest.approx(1 / 2 + 1 / (0.5 + 0.5))
    assert amfem.error_bound(solution).value < 1e-10


def test_the_effective_permeability_counts_sheets():
    """Along the fracture it adds to the rock, and across it its resistance is in series."""
    problem = MixedPoisson(sheets={"along": Sheet(3.0, 2.0)})
    domain, goal = square().make_periodic((1, 0), (0, 1)), amfem.EffectivePermeability()
    found = amfem.adapt(problem, domain, goal=goal, rtol=1e-9, verbose=False).goal
    assert (found.lower <= np.diag([3, 1 / 4])).all() and (np.diag([3, 1 / 4]) <= found.upper).all()


def test_a_lone_sheet_that_is_all_but_sealed():
    """Its level hangs on the rock by 1e-16 of its own conductance."""
    domain = square().tag_facets(lone=plane(1, 0.25, 0.25, 0.75))
    solution = amfem.solve(MixedPoisson(sheets={"lone": Sheet(1e8, 1e8)}, **DRIVEN), domain)
    lower, upper = amfem.flow_rate_bounds(solution, "xmax")
    assert 1 < lower < upper < 1 + 1e-9


def test_points_and_sections():
    a, b, *_ = wave(0.1, 0.3)
    exact = np.cos(np.pi / 4) * (a * np.cosh(0.1 * np.pi) - b * np.sinh(0.1 * np.pi))
    assert_holds(wave_problem(0.1, 0.3), square(), PotentialAt((0.25, 0.4)), exact, 1e-4)
    problem = MixedPoisson(sheets={"along": Sheet(1.0, 2.0)}, **DRIVEN)
    assert_holds(problem, square(), FlowRate("across", (1, 0)), 3.0, 1e-9)
    for goal, text in (
        (PotentialAt((0.3, 0.5)), "lies on a sheet"),
        (FlowRate("along", (0, 1)), "runs along a sheet"),
    ):
        with pytest.raises(ValueError, match=text):
            amfem.adapt(problem, square(), goal=goal, rtol=0.1, verbose=False)


def test_the_flux_is_broken_only_with_a_transmissivity():
    for T in (0.0, 1.0):
        problem = MixedPoisson(sheets={"along": Sheet(1.0, T)}, **DRIVEN)
        solution = amfem.solve(problem, square())
        assert solution.flux.ufl_element().discontinuous == (T > 0)
        assert np.allclose(solution.flux_at([[0.3, 0.4]]), [1, 0])


@dims
def test_the_values_in_the_sheets(dim):
    sheets = {"along": Sheet(0.0, 2.0), "across": Sheet(1.0, junction=0.25)}
    dirichlet = {"xmin": 101.0, "xmax": 100.0}
    solution = amfem.solve(MixedPoisson(0.0, 1.0, dirichlet, 0.0, sheets=sheets), square(2, dim))
    x, potential, flow = solution.in_sheets("along")
    assert COMM.allreduce(len(x)) == (2 if dim == 2 else 8) and np.allclose(x[..., 1], 0.5)
    is_behind = x[..., :1].mean(axis=1) > 0.5
    assert np.allclose(potential, 101 - x[..., 0] / 2 - is_behind / 2, rtol=0, atol=1e-9)
    assert np.allclose(flow, np.eye(dim)[0])
    barrier = solution.in_sheets("across")
    assert np.allclose(barrier.potential, 100.5, rtol=0, atol=1e-9) and not barrier.flow.any()
    with pytest.raises(ValueError, match="has no sheet"):
        solution.in_sheets("xmin")


def test_checkpoints(folder):
    def run(sheet, levels):
        problem = MixedPoisson(1.0, sheets={"along": sheet, "across": Sheet(1.0)}, **DRIVEN)
        options = {"checkpoint": folder / "run", "verbose": False, "max_levels": levels}
        return amfem.adapt(problem, square(), **options)

    run(Sheet(1.0, 2.0), 2)
    assert len(run(Sheet(1.0, 2.0), 3).history) == 3
    for other in (Sheet(2.0, 2.0), Sheet(1.0, 1.0), Sheet(1.0, 2.0, 3.0)):
        with pytest.raises(ValueError, match="of the sheets"):
            run(other, 4)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: {"ymin": Sheet(1.0)}, "on the boundary or on a cut"),
        (lambda: {"along": Sheet(1.0), "half": Sheet(1.0)}, "two sheets"),
        (lambda: {"along": Sheet(-1.0)}, "resistance of a Sheet is negative"),
        (lambda: {"along": Sheet(junction=-1.0)}, "junction of a Sheet is negative"),
        (lambda: {"along": Sheet(0.0, lambda x: x[0] - 0.5)}, "transmissivity of a sheet is neg"),
        (lambda: {"along": Sheet(np.inf)}, "not finite"),
        (lambda: {"along": Sheet({"left": 1.0})}, "a Sheet of its own"),
        (lambda: {"along": 1.0}, "dict of Sheets"),
        (lambda: {"nowhere": Sheet(1.0)}, "Unknown facet tag"),
        (lambda: {"along": Sheet(1.0, 1.0, neumann={"xmin": 1.0})}, "has no place"),
    ],
)
def test_bad_input(make, text):
    domain = square().tag_facets(half=plane(1, 0.5, 0, 0.5))
    with pytest.raises((TypeError, ValueError), match=text):
        amfem.solve(MixedPoisson(sheets=make(), **DRIVEN), domain)


def test_a_sheet_on_a_cut_is_refused_and_an_idle_junction_warns():
    with pytest.raises(ValueError, match="on a cut"):
        amfem.solve(MixedPoisson(sheets={"along": Sheet(1.0)}, **DRIVEN), square().cut("along"))
    with pytest.warns(UserWarning, match="meets no other sheet"):
        amfem.solve(MixedPoisson(sheets={"along": Sheet(1.0, 1.0, 1.0)}, **DRIVEN), square())


def test_ranks_without_cells_or_sheets():
    domain = grid([0, 1], [0, 1]).tag_facets(diagonal=lambda x: np.isclose(x[0], x[1]))
    problem = MixedPoisson(sheets={"diagonal": Sheet(0.0, 2.0)}, **DRIVEN)
    for method in ("hybrid", "saddle_point"):
        assert_exact(amfem.solve(problem, domain, method=method), 1 + 2 / np.sqrt(2))
    solution = amfem.solve(problem, domain, petsc_options={"pc_type": "mg"})
    assert_exact(solution, 1 + 2 / np.sqrt(2), rtol=1e-9)
