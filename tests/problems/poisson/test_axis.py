"""Bodies of revolution, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from bent import at_radius, onto_sphere
from support import assert_holds, box, grid, integral

import dolfinx_amfem as amfem
from dolfinx_amfem import Domain, FlowRate, MeanPotential, MixedPoisson


def cylinder(radii=(0, 1, 2), heights=(0, 1, 2)):
    return grid(radii, heights)


def test_thiem_with_a_weighted_mean():
    K, r, R, thickness = 1e-4, 0.1, 500.0, 10.0
    domain = cylinder([r, 50, R], [1225, 1225 + thickness])
    problem = MixedPoisson(
        permeability=K,
        dirichlet={"xmin": 1233.0, "xmax": 1235.0},
        neumann=0.0,
        axisymmetric=True,
        degree=2,
    )
    flow = 2 * np.pi * K * thickness * 2 / np.log(R / r)
    assert_holds(problem, domain, FlowRate("xmin"), flow, 1e-4)
    mean = 1233 + 2 * (R**2 / (R**2 - r**2) - 0.5 / np.log(R / r))
    assert_holds(problem, domain, MeanPotential("all"), mean, 1e-4)


@pytest.mark.parametrize("degree", [1, 3])
def test_a_disc_electrode(degree):
    def potential(x):
        distances = np.hypot(x[0] - 1, x[1]) + np.hypot(x[0] + 1, x[1])
        return 2 / np.pi * np.arcsin((2 / distances).clip(0, 1))

    domain = cylinder().tag_boundary(disc=lambda x: (x[1] == 0) & (x[0] <= 1))
    dirichlet = {"disc": 1.0, "xmax": potential, "ymax": potential}
    problem = MixedPoisson(dirichlet=dirichlet, neumann=0.0, axisymmetric=True, degree=degree)
    assert_holds(problem, domain, FlowRate("disc"), -4.0, 1e-2**degree)


def half_ring():
    angles = np.linspace(0, np.pi, 7)
    points = np.vstack([r * np.c_[np.sin(angles), np.cos(angles)] for r in (1, 1.5, 2)])
    a = np.r_[0:6, 7:13]
    domain = Domain.from_arrays(points, np.vstack([np.c_[a, a + 1, a + 8], np.c_[a, a + 8, a + 7]]))
    domain = domain.tag_boundary(inner=at_radius(1), outer=at_radius(2))
    return domain.bend(inner=onto_sphere(1), outer=onto_sphere(2))


def test_a_sphere():
    problem = MixedPoisson(dirichlet={"inner": 1.0, "outer": 0.0}, axisymmetric=True, degree=3)
    assert_holds(problem, half_ring(), FlowRate("outer"), 8 * np.pi, 1e-7)


@pytest.mark.parametrize("position", [(0, 0.7), (0.8, 0.7)])
def test_a_well_is_a_ball_on_the_axis_and_a_ring_beside_it(position):
    problem = MixedPoisson(
        point_sources=[(position, 3.0, 0.2)],
        dirichlet={"ymin": 0.0, "ymax": 0.0},
        neumann=0.0,
        axisymmetric=True,
        degree=2,
    )
    assert_holds(problem, cylinder(), FlowRate("ymax"), 3 * 0.7 / 2, 1e-3)


def potential(x):
    return x[0] ** 2 * x[1] + 1


ALL_TERMS = MixedPoisson(
    permeability=np.diag([2.0, 0.5]),
    body_force=(0.0, -1.0),
    reaction=3.0,
    source=lambda x: 3 * potential(x) - 8 * x[1],
    dirichlet={"ymin": 1.0},
    neumann={"ymax": lambda x: -0.5 * (x[0] ** 2 + 1)},
    robin={"xmax": (2.0, lambda x: potential(x) + 4 * x[1])},
    axisymmetric=True,
    degree=2,
)


@pytest.mark.parametrize(
    ("goal", "exact"),
    [(FlowRate("ymin"), 6 * np.pi), (MeanPotential("ymax"), 5.0), (MeanPotential("all"), 3.0)],
)
def test_all_terms(goal, exact):
    assert_holds(ALL_TERMS, cylinder(), goal, exact, 1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_flux_is_the_true_one_and_its_bound_is_that_of_the_body(degree):
    problem = replace(ALL_TERMS, degree=degree)
    result = amfem.adapt(problem, cylinder(), estimator="guaranteed", max_dofs=4000, verbose=False)
    r, z = ufl.SpatialCoordinate(result.solution.domain.mesh)
    miss = result.solution.flux - ufl.as_vector([-4 * r * z, -0.5 * (r**2 + 1)])
    squares = miss[0] ** 2 / 2 + 2 * miss[1] ** 2
    squares += 3 * (result.solution.potential - potential((r, z))) ** 2
    error = integral(2 * np.pi * r * squares * ufl.dx) ** 0.5
    assert result.history[-1].eta / 2 <= error <= result.history[-1].eta


@pytest.mark.parametrize("degree", [1, 2])
def test_a_uniform_flow_is_exact_on_the_axis_too(degree):
    terms = {"dirichlet": {"ymin": 2.0, "ymax": 0.0}, "neumann": 0.0, "axisymmetric": True}
    solution = amfem.solve(MixedPoisson(degree=degree, **terms), cylinder())
    assert np.allclose(solution.flux_at([[0, 1.1], [0.2, 0.3], [2, 2]]), [0, 1])


@pytest.mark.parametrize(
    ("domain", "terms", "message"),
    [
        (lambda: cylinder([-1, 1]), {}, "beyond the axis"),
        (lambda: Domain(box(3, 1)), {}, "needs a 2D domain"),
        (cylinder, {"dirichlet": {"xmin": 1.0, "xmax": 0.0}, "neumann": 0.0}, "lies on the axis"),
    ],
)
def test_what_cannot_be_turned_is_refused(domain, terms, message):
    with pytest.raises(ValueError, match=message):
        amfem.solve(MixedPoisson(axisymmetric=True, **terms), domain())


def test_a_checkpoint_knows_the_body_from_the_plane(folder):
    problem = MixedPoisson(source=1.0, dirichlet={"xmax": 0.0}, neumann=0.0, axisymmetric=True)
    options = {"checkpoint": folder / "run", "verbose": False}
    amfem.adapt(problem, cylinder(), max_levels=2, **options)
    result = amfem.adapt(problem, cylinder(), max_levels=3, **options)
    assert np.isclose(result.solution.flow_rate("xmax"), 8 * np.pi)
    with pytest.raises(ValueError, match="axisymmetric"):
        amfem.adapt(replace(problem, axisymmetric=False), cylinder(), max_levels=4, **options)
