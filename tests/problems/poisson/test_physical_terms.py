"""Robin conditions, reaction, body force, total flows and point sources, and the goals."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import (
    COMM,
    box,
    create_mesh,
    integral,
    norm_squared,
    random_arrays,
    random_mesh,
    sides,
    with_element,
)

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MeanPotential, MixedPoisson

methods = pytest.mark.parametrize("method", ["hybrid", "saddle_point"])
slow, serial = pytest.mark.slow, pytest.mark.serial


class Waves:
    """A random solution with all terms. The numbers are Constants, so the seeds share forms.

    On "left", odd seeds have a total flow and even ones Dirichlet data. "right" is Robin.
    """

    def __init__(self, dim, seed, name, varies=False, c=None, h=None):
        rng, self.varies, self.has_total_flow = np.random.default_rng(seed), varies, seed % 2
        root = rng.normal(size=(dim, dim))
        self.values = (
            root @ root.T + 0.3 * np.eye(dim),
            rng.uniform(-3, 3, dim),
            rng.normal(size=dim),
            c or 10 ** rng.uniform(-2, 2),
            h or 10 ** rng.uniform(-2, 2),
            float(not self.has_total_flow),
        )
        domain = sides(random_mesh(dim, 2, seed)).tag_cells(west=lambda x: x[0] < 0.5)
        self.domain = domain.tag_boundary(top=lambda x: x[1] > 1 - 1e-9)
        K, b, c, h, u, sigma = self.fields(self.domain.mesh)
        given = {"dirichlet": {"left": u}}
        if self.has_total_flow:
            given = {"total_flow": {"left": self.exact(FlowRate("left"))}}
        problem = MixedPoisson(
            ufl.div(sigma) + c * u,
            K,
            neumann=sigma,
            reaction=c,
            body_force=b,
            robin={"right": (h, u - sigma[0] / h)},
            **given,
        )
        self.problem = with_element(problem, name)

    def fields(self, msh):
        x = ufl.SpatialCoordinate(msh)
        K, wave, b, c, h, lift = (fem.Constant(msh, value) for value in self.values)
        if self.varies:
            K, b, c, h = (
                K * (2 + x[0] * x[1]),
                b * ufl.cos(x[1]),
                c * (1 + x[0]),
                h * (1 + x[1] ** 2),
            )
        u = 40 + (lift + x[0]) * ufl.sin(ufl.dot(wave, x) + 1)
        return K, b, c, h, u, -K * (ufl.grad(u) - b)

    def on(self, domain, tag):
        """The indicator of a tag, and its measure."""
        number = (domain.cell_names if tag == "west" else domain.facet_names)[tag]
        tags = domain.cell_tags if tag == "west" else domain.facet_tags
        return (ufl.dx if tag == "west" else ufl.ds)(
            number, domain=domain.mesh, subdomain_data=tags, degree=16
        )

    def exact(self, goal):
        *_, u, sigma = self.fields(self.domain.mesh)
        measure = self.on(self.domain, goal.tag)
        if isinstance(goal, FlowRate):
            return integral(ufl.dot(sigma, ufl.FacetNormal(self.domain.mesh)) * measure)
        return integral(u * measure) / integral(1 * measure)

    def error(self, solution):
        K, _, c, h, u, sigma = self.fields(solution.domain.mesh)
        gap = sigma - solution.flux
        inside = ufl.dot(ufl.inv(K) * gap, gap) + c * (u - solution.potential) ** 2
        return (
            integral(
                inside * ufl.dx(degree=12) + gap[0] ** 2 / h * self.on(solution.domain, "right")
            )
            ** 0.5
        )


ELEMENTS = [
    (2, "RT1", False),
    (2, "RT2", True),
    pytest.param(2, "BDM1", False, marks=[slow, serial]),
    pytest.param(3, "RT1", False, marks=slow),
    pytest.param(3, "BDM1", False, marks=[slow, serial]),
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("dim", "name", "varies"), ELEMENTS)
def test_both_solvers_and_both_estimators_know_all_terms(dim, name, varies, seed):
    waves, errors = Waves(dim, seed, name, varies), []
    for level in amfem.levels(waves.problem, waves.domain, max_levels=6 - dim, theta=1):
        errors.append(waves.error(level.solution))
        assert 1 <= amfem.error_bound(level.solution).value / errors[-1] < 3
        assert 1 < level.estimate.eta / errors[-1] < 15
    assert errors[-1] < 0.6 ** int(name[-1]) * errors[-2]
    assert level.solution.iterations < (80 if waves.has_total_flow else 40)
    fast, plain = level.solution, amfem.solve(waves.problem, level.domain, method="saddle_point")
    assert norm_squared(fast.flux - plain.flux) < 1e-15 * norm_squared(plain.flux)
    assert norm_squared(fast.potential - plain.potential) < 1e-17 * norm_squared(plain.potential)


@pytest.mark.filterwarnings("ignore:.*chose no cell")  # where the data gives the goal
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize(("dim", "name", "varies"), ELEMENTS[:4])
def test_no_bracket_misses(dim, name, varies, seed):
    waves = Waves(dim, seed, name, varies)
    goals = [
        FlowRate("right"),
        MeanPotential("west"),
        MeanPotential("top"),
        FlowRate("left"),
        MeanPotential("left"),
        MeanPotential("right"),
    ]
    for goal in goals[: 6 if dim == 2 and not varies else 0] or goals[seed % 2 :: 3]:
        exact, widths = waves.exact(goal), []
        for level in amfem.levels(waves.problem, waves.domain, goal=goal, max_levels=6 - dim):
            assert level.goal.lower <= exact <= level.goal.upper, goal
            widths.append(level.goal.upper - level.goal.lower)
        assert widths[-1] < 0.7 * widths[0] + 1e-9
    for tag in ("left", "top"):
        lower, upper = amfem.flow_rate_bounds(level.solution, tag)
        assert lower <= waves.exact(FlowRate(tag)) <= upper


@serial
@pytest.mark.parametrize(
    ("c", "h"), [(1e-10, 1e-10), (1e-10, 1e10), (1e4, 1.0), (1e10, 1e-8), (1e10, 1e10)]
)
def test_tiny_and_huge_coefficients(c, h):
    waves = Waves(2, 0, "RT1", c=c, h=h)
    result = amfem.adapt(waves.problem, waves.domain, max_dofs=8000)
    error = waves.error(result.solution)
    # Under a huge h the bound pays for each digit by which s misses u_out.
    assert 1 <= amfem.error_bound(result.solution).value / error < (3 if h <= max(c, 1) else 50)
    assert 1 < result.estimate.eta / error < 15
    assert result.solution.iterations < 30


@methods
@pytest.mark.parametrize("anchor", [{"reaction": 1e-9}, {"robin": {"right": (1e-9, 0.0)}}])
def test_a_weak_anchor_is_not_floating(method, anchor):
    solution = amfem.solve(
        MixedPoisson(2.0, neumann=0.0, **anchor), sides(box(2, 3)), method=method
    )
    assert solution.potential_at([[0.3, 0.4]]) == pytest.approx([2e9])
    assert solution.flow_rate("right") == pytest.approx(2 * ("robin" in anchor), abs=1e-9)


@methods
def test_a_robin_facet_without_transfer_has_no_flow(method):
    problem = MixedPoisson(
        1.0, robin={"left": (0.0, 9.0), "right": (4.0, 1.0)}, neumann=0.0, degree=2
    )
    solution = amfem.solve(problem, sides(box(2, 1)), method=method)
    assert solution.potential_at([[1, 0.5], [0, 0.5]]) == pytest.approx([1.25, 1.75])


@methods
@pytest.mark.parametrize("dim", [2, 3])
def test_a_hydrostatic_column_is_at_rest(method, dim):
    points, cells = random_arrays(dim, 3, 0)
    domain = amfem.Domain(create_mesh(points * [*[5] * (dim - 1), 900] + 4e5, cells))
    domain = domain.tag_boundary(top=lambda x: x[dim - 1] > 400_899.999).tag_cells(
        clay=lambda x: x[dim - 1] < 400_300
    )
    weight = np.eye(dim)[-1] * -9810
    problem = MixedPoisson(0, {"clay": 1e-15, ...: 1e-9}, {"top": 1e5}, 0, body_force=weight)
    result = amfem.adapt(problem, domain, rtol=1e-3, method=method)
    assert result.converged
    assert len(result.history) == 1
    centre = [[400_002.0] * (dim - 1) + [400_100]]
    assert result.solution.potential_at(centre) == pytest.approx([1e5 + 800 * 9810], rel=1e-9)
    assert np.abs(result.solution.flux_at(centre)).max() < 1e-10 * 1e-9 * 9810


@methods
def test_two_total_flows_and_nothing_else(method):
    problem = MixedPoisson(permeability=2.0, neumann=0.0, total_flow={"left": -3.0, "right": 3.0})
    result = amfem.adapt(
        problem, sides(box(2, 1)), goal=MeanPotential("left"), rtol=1e-9, method=method
    )
    assert result.goal.lower <= 0.75 <= result.goal.upper
    assert len(result.history) == 1
    with pytest.raises(ValueError, match="does not balance"):
        amfem.solve(replace(problem, source=0.1), sides(box(2, 1)), method=method)


def test_a_total_flow_joins_components():
    points, cells = random_arrays(2, 2, 0)
    msh = create_mesh(
        np.vstack([points, points + np.array([2, 0])]), np.vstack([cells, cells + len(points)])
    )
    domain = amfem.Domain(msh).tag_boundary(
        fixed=lambda x: x[0] < 1e-9,
        wire=lambda x: abs(x[0] - 1.5) < 0.501,
        end=lambda x: x[0] > 3 - 1e-9,
    )
    problem = MixedPoisson(
        dirichlet={"fixed": 5.0}, neumann={"end": 2.0, ...: 0.0}, total_flow={"wire": 0.0}
    )
    assert amfem.solve(problem, domain).potential_at([[2.5, 0.5], [0.5, 0.5]]) == pytest.approx(
        [2, 4]
    )


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("radius", [1e-4, 0.3, 900])
def test_a_point_source_delivers_its_rate_on_any_mesh(dim, radius):
    points, cells = random_arrays(dim, 2, 0)
    size = np.array([1000, 1000, 10][:dim])
    domain = amfem.Domain(create_mesh(6e6 + size * points, cells)).tag_boundary(all=lambda x: True)
    wells = [(6e6 + 0.37 * size, 2.0, radius), (6e6 + 0 * size, -0.5, radius)]
    solution = amfem.solve(MixedPoisson(point_sources=wells, degree=4 - dim), domain)
    assert solution.flow_rate("all") == pytest.approx(1.5, rel=1e-10)
    amfem.solve(
        MixedPoisson(point_sources=[wells[0], (6e6 + size, -2.0, radius)], neumann=0), domain
    )


def test_sections_and_points():
    domain = sides(box(2, 4)).tag_facets(middle=lambda x: np.isclose(x[0], 0.5))
    solution = amfem.solve(MixedPoisson(2.0, 1.0, {"left": 0.0}, 0.0, degree=2), domain)
    assert solution.flow_rate("middle", [1, 0.5]) == pytest.approx(-1)
    assert solution.flow_rate("middle", [-1, 0]) == pytest.approx(1)
    assert solution.flow_rate("left", [1, 0]) == pytest.approx(-2)
    x = np.array([[0.5, 0.5], [1, 1], [0.1, 0.77]])
    assert solution.potential_at(x) == pytest.approx(x[:, 0] * (2 - x[:, 0]))
    assert solution.flux_at(x) == pytest.approx(np.outer(2 * x[:, 0] - 2, [1, 0]), abs=1e-12)
    for direction, message in [(None, "direction"), ([0, 1], "parallel"), ([0, 0], "not zero")]:
        with pytest.raises(ValueError, match=message):
            solution.flow_rate("middle", direction)


def test_implicit_time_steps():
    domain, step = amfem.Domain(box(2, 8)), 0.01
    u = fem.Function(fem.functionspace(domain.mesh, ("DG", 2)))
    u.interpolate(lambda x: np.cos(np.pi * x[0]))
    for _ in range(3):
        u = amfem.solve(
            MixedPoisson(u / step, neumann=0.0, reaction=1 / step, degree=3), domain
        ).potential
    expected = ufl.cos(np.pi * ufl.SpatialCoordinate(domain.mesh)[0]) / (1 + step * np.pi**2) ** 3
    assert norm_squared(u - expected, 8) < 1e-4**2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"reaction": -1}, "reaction is negative"),
        ({"reaction": lambda x: x[0] - 0.5}, "reaction is negative at"),
        ({"robin": {"left": (-1, 0)}, "neumann": 0}, "h of robin.* is negative"),
        ({"robin": {"left": (lambda x: x[1] - 0.5, 0)}, "neumann": 0}, "h of robin is negative at"),
        ({"robin": {"left": 3}, "neumann": 0}, "pairs"),
        ({"robin": {"left": (1, 0)}}, "not covered"),
        ({"robin": {"left": (1, 0)}, "dirichlet": {"left": 1, ...: 0}}, "covered twice"),
        ({"total_flow": {"left": 1}, "neumann": {"left": 1, ...: 0}}, "covered twice"),
        ({"total_flow": {"left": lambda x: x[0]}, "dirichlet": 0}, "numbers or Constants"),
        ({"body_force": 9.81}, r"shape \(2,\)"),
        ({"point_sources": [((2, 0.5), 1, 0.1)]}, r"point_sources.*\(2, 0.5\) lies outside"),
        ({"point_sources": [((0.5, 0.5), 1, 0)]}, "positive radius"),
        ({"point_sources": ((0.5, 0.5), 1, 0.1)}, "list of"),
        ({"permeability": [1, 0.01]}, r"shape \(2,\).*numpy.diag"),
        ({"permeability": np.ones((40, 40))}, r"shape \(40, 40\).*DG0 Function"),
        ({"permeability": np.ones(18)}, r"shape \(18,\).*DG0 Function"),
    ],
)
def test_bad_terms(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        amfem.solve(MixedPoisson(**data), sides(box(2, 3)))


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (FlowRate("left"), "touches other Dirichlet"),
        (FlowRate("middle"), "interior facets"),
        (MeanPotential("lfet"), "Unknown tag.*'left'"),
        (MeanPotential(1), "kind='cell'"),
        ("left", "FlowRate or a MeanPotential"),
    ],
)
def test_bad_goals(goal, message):
    domain = sides(box(2, 2)).tag_facets(middle=lambda x: x[0] == 0.5).tag_cells(all=lambda x: True)
    with pytest.raises((ValueError, TypeError), match=message):
        amfem.adapt(MixedPoisson(1.0), domain, goal=goal, rtol=0.1)


def test_checkpoints_know_the_terms_and_the_goal(folder):
    domain = sides(box(2, 2))
    terms = {
        "reaction": 2.0,
        "body_force": [0, 1],
        "robin": {"left": (3.0, 1.0)},
        "total_flow": {"right": 0.5},
        "point_sources": [((0.3, 0.3), 1.0, 0.1)],
    }
    problem, options = (
        MixedPoisson(neumann=0.0, **terms),
        {"goal": FlowRate("left"), "checkpoint": folder},
    )
    amfem.adapt(problem, domain, max_levels=2, **options)
    resumed = amfem.adapt(problem, domain, max_levels=3, **options)
    whole = amfem.adapt(problem, domain, max_levels=3, goal=FlowRate("left"))
    assert resumed.goal.value == pytest.approx(
        whole.goal.value, rel=1e-9 if COMM.size == 1 else 0.1
    )
    changes = [
        {"reaction": 0},
        {"body_force": [1, 0]},
        {"robin": {"left": (3.0, 2.0)}},
        {"total_flow": {"right": 0.6}},
        {"point_sources": ()},
    ]
    for change in changes:
        with pytest.raises(ValueError, match=f"differs in its {next(iter(change))}"):
            amfem.adapt(replace(problem, **change), domain, max_levels=3, **options)
    with pytest.raises(ValueError, match="differs in its goal"):
        amfem.adapt(problem, domain, max_levels=3, checkpoint=folder)
