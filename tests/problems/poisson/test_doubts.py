"""Each term's doubts cover what its samples miss, as a far finer quadrature finds that."""

from contextlib import ExitStack
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from support import all_brackets, everywhere, unit_grid

from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson
from dolfinx_amfem.fem.lattices import orthonormal, patches, rule_tables, within
from dolfinx_amfem.fem.reference import on_facet, quadrature
from dolfinx_amfem.problems.poisson.assembly import discretise
from dolfinx_amfem.problems.poisson.estimators.hypercircle import Hypercircles
from dolfinx_amfem.problems.poisson.goals.bracket import _shares_of_the_error
from dolfinx_amfem.problems.poisson.goals.duals import Duals
from dolfinx_amfem.problems.poisson.goals.relay import Relay
from dolfinx_amfem.problems.poisson.solvers.operator import Operator
from dolfinx_amfem.problems.poisson.system import lagrange_of

SHAPES = {
    "step": lambda t: 1 + 9.0 * (t > 0.3),
    "kink": lambda t: 1 + np.abs(t - 0.31) ** 3,
    "wave": lambda t: 1.2 + np.sin(6 * t),
    "steep": lambda t: 0.01 + t,
}
shapes = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def across(shape):
    return lambda x: shape(0.2 * x[0] + 0.8 * x[1])


class Examined:
    """A solution with its doubts, and its fields at many points of the owned cells or of a side."""

    def __init__(self, on_side=False, **terms):
        terms = {"dirichlet": {"xmin": 0.0}, "neumann": 0.0, "source": 1.0} | terms
        system, load = discretise(MixedPoisson(**terms), unit_grid(2))
        with Operator(system, None, None, None) as operator, ExitStack() as stack:
            circle = Hypercircles(stack, operator, None).around(operator.solve_exactly(load))
        (solution, s, *_), geometry = circle.fields, system.mesh.geometry
        dim, cells = 2 - on_side, np.arange(system.mesh.num_owned)
        rule, parts = quadrature(dim, 4), patches(dim, 2000 if on_side else 100)
        self.points = points = within(parts, rule.points)
        weights, sizes = np.tile(rule.weights, len(parts)) / len(parts), geometry.volumes[cells]
        if on_side:
            is_taken = system.state.facet_tags.select("xmax").ravel()[system.slots]
            rows = np.flatnonzero(is_taken & system.mesh.is_owned(system.slots))
            cells, sizes, self.rows = system.cells[rows], system.areas[rows], rows
            points = [on_facet(points, slot % 3) for slot in system.slots[rows]]
        else:
            points = [points] * len(cells)

        def at(element, rows, order=0):
            tables = [element.basix_element.tabulate(1, its)[order] for its in points]
            values = [np.tensordot(rows[c], t, (0, 1)) for c, t in zip(cells, tables, strict=True)]
            return np.reshape(values, (len(cells), len(weights), element.reference_value_size))

        J, broken = geometry.jacobians(cells), lagrange_of(2, s.shape[1])
        x = np.reshape(points, (len(cells), len(weights), 2)) @ J.transpose(0, 2, 1)
        self.x = (x + geometry.corners(cells)[:, :1, :2]).transpose(2, 0, 1)
        self.u = at(system.elements.potential, solution.potential)[..., 0]
        self.s = at(broken, s)[..., 0]
        self.slope = np.dstack([at(broken, s, 1), at(broken, s, 2)]) @ np.linalg.inv(J)
        self.flux = at(system.elements.flux, solution.flux) @ J.transpose(0, 2, 1)
        self.flux /= geometry.determinants[cells, None, None]
        self.system, self.circle, self.load = system, circle, load
        self.cells, self.weights = cells, sizes[:, None] * weights

    def integral(self, values):
        return (self.weights * values).sum(axis=1)

    def doubt(self, name):
        return getattr(self.circle.doubts, name)[self.cells]

    def own_squares(self, name):
        """‖H‖², ‖S‖² and ‖D‖² of one term, as its samples have them."""
        [term] = (term for term in self.system.terms if term.name == name)
        squares = np.zeros((3, self.system.mesh.num_owned))
        for part in term.energies(self.system, None, None):
            part.add_products(self.circle.fields, self.circle.fields, squares)
        return squares[:, self.cells]

    def assert_energies(self, name, S, D):
        """That the term's true ‖S‖² and ‖D‖² lie within its doubts."""
        _, sampled_S, sampled_D = self.own_squares(name)
        assert_below(D, (np.sqrt(sampled_D + self.doubt("excess")) + self.doubt("drive")) ** 2)
        assert_below(np.abs(S - D / 2 - sampled_S + sampled_D / 2), self.doubt("pairing"), S)


def assert_below(true, bound, size=0.0):
    assert everywhere(true <= bound * (1 + 1e-9) + 1e-12 * (1 + size)), (true, bound)


@shapes
def test_source(shape):
    found = Examined(source=across(shape))
    sampled = found.integral(found.load.source.means[found.cells, None])
    assert_below(np.abs(found.integral(across(shape)(found.x)) - sampled), found.doubt("inflow"))


@shapes
def test_neumann(shape):
    found = Examined(True, neumann={"xmax": across(shape), ...: 0.0})
    sampled = found.integral(found.load.outflows.means[found.rows, None])
    assert_below(np.abs(found.integral(across(shape)(found.x)) - sampled), found.doubt("inflow"))


def test_a_smooth_permeability_is_not_its_polynomial():
    given = across(lambda t: 2 + np.sin(3 * t))
    found = Examined(permeability=given)
    values = found.system.medium.permeability.at(found.cells)[..., 0]
    fitted = values @ rule_tables(2, 8)[0] @ orthonormal(2, 4, found.points).T
    moved = found.integral(fitted * (1 / given(found.x) - 1 / fitted) ** 2 * (found.flux**2).sum(2))
    assert_below(np.sqrt(moved), found.doubt("drive"))


@shapes
def test_permeability(shape):
    found = Examined(permeability=across(shape))
    K = across(shape)(found.x)
    S = found.integral(K * (found.slope**2).sum(axis=2))
    D = found.integral(((found.flux + K[..., None] * found.slope) ** 2).sum(axis=2) / K)
    found.assert_energies("permeability", S, D)


@shapes
def test_body_force(shape):
    found = Examined(body_force=lambda x: [across(shape)(x), 0 * x[0]])
    misses = found.flux + found.slope - across(shape)(found.x)[..., None] * [1, 0]
    assert_below(found.integral((misses**2).sum(axis=2)), found.circle.gaps[found.cells])


@shapes
def test_reaction(shape):
    found = Examined(reaction=across(shape))
    c = across(shape)(found.x)
    missed = (c - found.system.uptake.means[found.cells, None]) * found.u
    assert_below(np.abs(found.integral(missed)), found.doubt("inflow"))
    S, D = (found.integral(c * part**2) for part in (found.s, found.u - found.s))
    found.assert_energies("reaction", S, D)


@shapes
def test_film(shape):
    found = Examined(True, robin={"xmax": (across(shape), 0.0)})
    h, outflow = across(shape)(found.x), found.flux[..., 0]
    is_flat = ~np.isin(found.rows, found.system.transfers.varying)[:, None]
    H = outflow / np.where(is_flat, found.system.transfers.means[found.rows, None], h)
    assert_below(np.abs(found.integral(h * H - outflow)), found.doubt("inflow"))
    S, D = (found.integral(h * part**2) for part in (found.s, H - found.s))
    found.assert_energies("robin", S, D)


def bump(x):
    """It is zero at the points of the quadrature and at the nodes, and has the mean 1e-4."""
    return np.maximum(1 - np.abs(x[1] - 0.003) / 0.002, 0) / 20


@pytest.mark.parametrize(
    ("terms", "goal", "exact"),
    [
        ({"dirichlet": {"xmin": bump, "xmax": 0.0}}, FlowRate("xmax"), 1e-4),
        ({"robin": {"xmin": (1.0, bump)}}, FlowRate("xmax"), 5e-5),
        ({"total_flow": {"xmin": (0.0, bump)}}, MeanPotential("all"), 0.0),
    ],
)
def test_potentials_on_the_boundary(terms, goal, exact):
    problem = MixedPoisson(**{"dirichlet": {"xmax": 0.0}, "neumann": 0.0} | terms)
    [level] = all_brackets(problem, unit_grid(2), goal, max_levels=1)
    assert level.goal.lower <= exact <= level.goal.upper
    # The bump's sine series gives it the energy 2.2e-3 at least, or 3e-6 under the film.
    assert squared_bound(*discretise(problem, unit_grid(2))) > (3e-6 if "robin" in terms else 2e-3)


def squared_bound(system, load):
    with Operator(system) as operator, ExitStack() as stack:
        circles = Hypercircles(stack, operator, None)
        circle = circles.repaired(circles.around(operator.solve(load)))
    return system.mesh.comm.allreduce((circle.gaps + circle.defects).sum())


def test_held_values_that_the_elements_do_not_see():
    """They vanish at the nodes and in the mean. Their first sine term has the energy 0.0294."""
    dirichlet = {"xmin": lambda x: x[1] * (1 - x[1]) * (1 - 2 * x[1]), ...: 0.0}
    assert (
        0.0294 < squared_bound(*discretise(MixedPoisson(dirichlet=dirichlet), unit_grid(1))) < 0.1
    )


@pytest.mark.parametrize("kind", ["inflow", "rest"])
def test_a_bound_covers_a_source_that_is_all_doubt(kind):
    """That is 1, or cos(4πx), whose mean is zero in each cell."""
    system, load = discretise(MixedPoisson(dirichlet={"xmin": 0.0}, neumann=0.0), unit_grid(2))
    getattr(load.doubts, kind)[:] = 1 / 8 if kind == "inflow" else 1 / 4
    assert squared_bound(system, load) >= (1 / 3 if kind == "inflow" else 1 / (32 * np.pi**2))


def test_a_bracket_covers_the_doubts_of_both_its_problems():
    ends = {"xmin": 0.0, "xmax": 1.0}
    system, load = discretise(MixedPoisson(dirichlet=ends, neumann=0.0), unit_grid(2))
    problem = MixedPoisson(dirichlet={"xmin": bump, "xmax": 0.0}, neumann=0.0)
    bumpy = discretise(problem, system.domain)[1]
    with Operator(system) as operator, ExitStack() as stack:
        solver = Duals(stack, operator, operator.solve(load), [], Relay(system))
        plain, unsure = solver.solve(load), solver.solve(bumpy)
        for pair in ((plain, unsure), (unsure, plain)):
            bracket = solver.between(*pair).bracket
            assert bracket.lower <= 1e-4 <= bracket.upper
        plain.circle.doubts.pairing[:] = 0.01  # in each of the eight cells
        assert np.isclose(solver.between(plain, plain).half, 0.08)


@pytest.mark.parametrize("is_round", [True, False])
def test_the_width_holds_in_any_space_with_any_projection(is_round):
    """J less the bracket's middle, as goals/bracket.py derives it, for vectors in the plane."""
    rng, alone = np.random.default_rng(0), SimpleNamespace(mesh=SimpleNamespace(comm=MPI.COMM_SELF))
    for _ in range(1000):
        vectors = rng.integers(-1, 2, (6, 2)) * 1.0 if is_round else rng.normal(size=(6, 2))
        P = np.diag(rng.integers(2, size=2))
        D, w, defects = (vectors * rng.integers(2, size=(6, 1))).reshape(3, 2, 2)
        errors = (D - w + defects) @ P
        # A shift changes J₀ by (w, H* − D*) and so on, and H is covered elsewhere.
        miss = errors[0] @ errors[1] + w[0] @ D[1] + w[1] @ D[0] - w[0] @ w[1] - D[0] @ D[1] / 2
        sizes = np.linalg.norm([D, w, defects], axis=2)[..., None]
        circles = [
            SimpleNamespace(gaps=(gap + shift) ** 2, shifts=shift, defects=defect**2)
            for gap, shift, defect in sizes.transpose(1, 0, 2)
        ]
        assert abs(miss) <= _shares_of_the_error(alone, *circles, (0, np.inf)).sum() + 1e-12


def test_the_ball_of_a_well():
    """It is far smaller than its cell, whose mean source alone would give the flow 1/3."""
    problem = MixedPoisson(
        point_sources=[((0.05, 0.02), 1.0, 0.01)], dirichlet={"xmin": 0, "xmax": 0}, neumann=0
    )
    [level] = all_brackets(problem, unit_grid(2), FlowRate("xmax"), max_levels=1)
    assert level.goal.lower <= 0.05 <= level.goal.upper
