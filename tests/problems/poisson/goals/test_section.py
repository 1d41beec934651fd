"""The flow through sections inside the domain."""

import numpy as np
import pytest
from bent import ring

import dolfinx_amfem as amfem
from dolfinx_amfem import FlowRate, MixedPoisson


def slab(dim=2):
    return amfem.Domain.from_grid(*[[0, 0.5, 1]] * dim).tag_facets(
        middle=lambda x: np.isclose(x[0], 0.5),
        half=lambda x: np.isclose(x[0], 0.5) & (x[1] < 0.6),
        level=lambda x: np.isclose(x[1], 0.5),
    )


def check(problem, domain, goal, exact, **options):
    for level in amfem.levels(problem, domain, goal=goal, max_dofs=1e5, verbose=False, **options):
        assert level.goal.lower <= exact <= level.goal.upper
    assert level.converged
    return level


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("sign", [1, -1])
def test_with_a_source_a_reaction_and_a_datum(dim, sign):
    """u = 1000 + cosh(2x) / cosh(2)."""
    problem = MixedPoisson(4000, 1, {"xmax": 1001}, 0, degree=2, reaction=4)
    direction, exact = sign * np.eye(dim)[0], -sign * 2 * np.sinh(1) / np.cosh(2)
    result = check(problem, slab(dim), FlowRate("middle", direction), exact, rtol=1e-3)
    lower, upper = amfem.flow_rate_bounds(result.solution, "middle", direction)
    assert exact - 5e-3 < lower <= exact <= upper < exact + 5e-3


@pytest.mark.slow
def test_with_a_reaction_that_the_mesh_does_not_follow(folder):
    """u = 1 + x, since the source is c u."""

    def reaction(x):
        return 5.0 * (x[0] + x[1] > 1.23)

    given = {"xmin": 1, "xmax": 2}
    problem = MixedPoisson(lambda x: reaction(x) * (1 + x[0]), 1, given, 0, reaction=reaction)
    for rtol in (0.3, 0.1):
        check(problem, slab(), FlowRate("middle", (1, 0)), -1, rtol=rtol, checkpoint=folder)


def test_through_a_well():
    """All that it brings in beyond the section, a segment of its disc, flows back."""
    problem = MixedPoisson(0, 1, {"xmin": 0}, 0, degree=2, point_sources=[((0.4, 0.5), 1, 0.2)])
    check(problem, slab(), FlowRate("middle", (-1, 0)), 1 / 3 - 3**0.5 / (4 * np.pi), rtol=0.02)


def test_in_a_body_of_revolution():
    problem = MixedPoisson(1, 1, {"ymin": 0}, 0, degree=2, axisymmetric=True)
    check(problem, slab(), FlowRate("level", (0, -1)), np.pi / 2, rtol=1e-6)


def test_across_a_bent_ring():
    """u = r² y / 8 has the source −y, and its flow up through y = 0 is −2 × 7/24."""
    domain = ring().tag_facets(level=lambda x: abs(x[1]) < 1e-9)
    flux = lambda x: [-x[0] * x[1] / 4, -(x[0] ** 2 + 3 * x[1] ** 2) / 8]  # noqa: E731
    problem = MixedPoisson(lambda x: -x[1], neumann=flux, degree=2)
    check(problem, domain, FlowRate("level", (0, 1)), -7 / 12, rtol=1e-4)


def test_a_direction_counts_on_the_boundary_too():
    problem = MixedPoisson(dirichlet={"xmin": 1, "xmax": 0}, neumann=0)
    check(problem, slab(), FlowRate("xmin", (1, 1)), 1, rtol=1e-9)


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (FlowRate("middle"), "Give a vector as direction"),
        (FlowRate("middle", (0, 1)), "parallel to the direction"),
        (FlowRate("half", (1, 0)), "does not part the domain"),
        (FlowRate("level", (0, 1)), "touches other Dirichlet"),
        (FlowRate("middle", (1, 0)), "some of the facets of a total flow"),
    ],
)
def test_sections_without_bounds(goal, message):
    boundary = {"total_flow": {"ymax": 1}} if "total" in message else {"dirichlet": {"xmin": 1}}
    with pytest.raises(ValueError, match=message):
        amfem.adapt(MixedPoisson(neumann={...: 0}, reaction=1, **boundary), slab(), goal=goal)
