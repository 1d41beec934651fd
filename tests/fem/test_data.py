"""All ways of giving the same data lead to the same solution."""

import math

import ffcx.codegeneration.jit
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from support import COMM, box, flux_error, integral, norm_squared, owned, random_mesh, rate, sides

import dolfinx_amfem as amfem


def interpolated(msh, element, function):
    result = fem.Function(fem.functionspace(msh, element))
    result.interpolate(function)
    return result


def signature(problem, domain):
    solution = amfem.solve(problem, domain)
    x = ufl.SpatialCoordinate(domain.mesh)
    moment = integral((1 + x[0]) * solution.potential * ufl.dx)
    return norm_squared(solution.flux), moment, amfem.estimate(solution).eta


def spellings(msh):
    """2 + x y."""
    two, x = fem.Constant(msh, 2.0), ufl.SpatialCoordinate(msh)
    first = interpolated(msh, ("P", 1), lambda x: x[0])
    cubic = interpolated(msh, ("P", 3), lambda x: x[0] * x[1] ** 2 / 2)
    return [
        first * x[1] + two,
        lambda x: 2 + first * x[1],
        2 + ufl.div(cubic * ufl.as_vector([0, 1])),
        lambda x: 2 + np.prod(x),
        lambda x: 2 + x[0] * x[1],
        lambda x: np.full(x.shape[1], 2) + x[0] * x[1] + x[2],
        lambda x: 2 + math.prod(x),
        lambda x: 2 + ufl.dot(x, ufl.as_vector([x[1], 0])),
        lambda x: two + x[0] * x[1],
        two + x[0] * x[1],
        interpolated(msh, ("P", 2), lambda x: 2 + x[0] * x[1]),
        interpolated(msh, ("DG", 3), lambda x: 2 + x[0] * x[1]),
        {...: lambda x: 2 + x[0] * x[1]},
    ]


@pytest.mark.parametrize("name", ["source", "permeability", "dirichlet", "neumann"])
def test_varying_data_after_refining_and_rebalancing(name):
    msh = random_mesh(2, 3, 0)
    domain = amfem.rebalance(amfem.refine(sides(msh), method="nvb", bisections=1))
    rest = {"source": 1.0} | ({"dirichlet": {"left": 0.0}} if name == "neumann" else {})
    found = [signature(amfem.MixedPoisson(**rest | {name: d}), domain) for d in spellings(msh)]
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-10)


def test_matrices():
    msh, K = random_mesh(2, 3, 0), np.array([[2.0, 0.5], [0.5, 1.0]])
    symmetric = fem.Function(fem.functionspace(msh, ("DG", 0, (2, 2), True)))
    symmetric.interpolate(lambda x: np.outer(K.ravel(), np.ones(x.shape[1])))
    ways = [
        K,
        K.tolist(),
        fem.Constant(msh, K),
        ufl.as_matrix(K.tolist()),
        lambda x: K,
        lambda x: [[2 + 0 * x[0], 0.5], [0.5, 1]],
        lambda x: np.outer(K.ravel(), np.ones(x.shape[1])),
        lambda x: ufl.as_matrix(K.tolist()) * (ufl.sin(x[0]) ** 2 + ufl.cos(x[0]) ** 2),
        interpolated(msh, ("DG", 0, (2, 2)), lambda x: np.outer(K.ravel(), np.ones(x.shape[1]))),
        symmetric,
    ]
    domain = amfem.refine(msh)
    found = [signature(amfem.MixedPoisson(1.0, way), domain) for way in ways]
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-10)


def test_layers_in_series():
    domain = sides(box(2, 4)).tag_cells(sand=lambda x: x[0] < 0.25, clay=lambda x: x[0] > 0.25)
    K = {"sand": 2.0, domain.cell_names["clay"]: np.diag([1e-3, 5.0])}
    solution = amfem.solve(amfem.MixedPoisson(0, K, {"left": 1, "right": 0}, 0), domain)
    assert solution.flow_rate("right") == pytest.approx(1 / (0.25 / 2 + 0.75 / 1e-3), rel=1e-10)
    assert amfem.estimate(solution).eta < 1e-12


def test_a_source_is_zero_where_its_dict_is_silent():
    domain = sides(box(2, 4)).tag_cells(well=lambda x: x[0] < 0.25)
    solution = amfem.solve(amfem.MixedPoisson({"well": 8}, 1, {"right": 0}, 0), domain)
    assert solution.flow_rate("right") == pytest.approx(2)


@pytest.mark.slow
def test_a_smooth_tensor_converges_at_the_full_rate():
    def K(x):
        return ufl.as_matrix([[2 + ufl.sin(x[1]), x[0] / 2], [x[0] / 2, 1 + x[0] ** 2]])

    def u(x):
        return ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[1])

    def sigma(x):
        return -K(x) * ufl.grad(u(x))

    problem = amfem.MixedPoisson(lambda x: ufl.div(sigma(x)), K, {"left": u}, sigma, degree=2)
    solutions = [amfem.solve(problem, sides(box(2, n))) for n in (4, 8, 16)]
    dofs = [solution.dofs for solution in solutions]
    assert rate(dofs, [flux_error(s, sigma) for s in solutions], 0) == pytest.approx(1, abs=0.06)
    assert rate(dofs, [amfem.estimate(s).eta for s in solutions], 0) == pytest.approx(1, abs=0.06)


def test_the_oscillation_of_neumann_data():
    """On the edge x = 1 of length 1, y² less its mean has the squared norm 4/45, and h_T² = 1/2."""
    problem = amfem.MixedPoisson(0, 4, 0, {"right": lambda x: x[1] ** 2})
    estimate = amfem.estimate(amfem.solve(problem, sides(box(2, 1))))
    assert COMM.allreduce(owned(estimate.oscillation_squared).sum()) == pytest.approx(0.5**0.5 / 45)


def test_numbers_and_later_levels_compile_nothing(monkeypatch):
    domain = sides(box(2, 24)).tag_cells(clay=lambda x: x[0] + x[1] < 0.6)
    constant = fem.Constant(domain.mesh, 1.0)

    def run(k, **options):
        problem = amfem.MixedPoisson(
            lambda x: constant * ufl.sin(x[0]), {"clay": k, ...: 1}, {"left": lambda x: k * x[1]}, k
        )
        return amfem.adapt(problem, domain, verbose=False, **options).history[0].eta

    first = run(2.0, max_levels=1), run(2.0, max_levels=1, estimator="guaranteed")
    for name in ("compile_forms", "compile_expressions"):
        monkeypatch.setattr(ffcx.codegeneration.jit, name, None)
    constant.value = 50.0
    assert run(2.0, max_levels=4) != pytest.approx(first[0])
    assert run(1e-9, max_levels=4, estimator="guaranteed") != pytest.approx(first[1])


def test_problems_and_domains_are_immutable():
    values = {"left": 1.0}
    problem, domain = amfem.MixedPoisson(dirichlet=values), amfem.Domain(box(2, 1))
    values["left"] = 2.0
    assert problem.dirichlet["left"] == 1.0
    for target, name in [(problem, "degree"), (domain, "mesh"), (domain, "cell_tags")]:
        with pytest.raises(AttributeError):
            setattr(target, name, None)
    assert domain.tag_cells(all=lambda x: True).cell_tags is not None
    assert domain.cell_tags is None


def outflow(source, domain):
    return amfem.solve(amfem.MixedPoisson(source, 1, {"right": 0}, 0), domain).flow_rate("right")


@pytest.mark.parametrize(
    ("source", "exact", "tolerance"),
    [
        (lambda x: np.sum(x**2), 2 / 3, 1e-12),
        (lambda x: np.linalg.norm(x), (2**0.5 + math.asinh(1)) / 3, 1e-5),
        (lambda x: np.max(x), 2 / 3, 1e-12),
        (lambda x: np.prod(np.sin(np.pi * x)), 4 / np.pi**2, 1e-8),
        (lambda x: 1 if np.linalg.norm(x - 1) < 0.5 else 0, np.pi / 16, 2e-2),
        (lambda x: float(len(x)), 2, 1e-12),
    ],
)
def test_a_function_of_one_point_is_evaluated_at_each(source, exact, tolerance):
    assert outflow(source, sides(box(2, 4))) == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize(
    "source",
    [
        lambda x: x[0] * np.sum(x**2),
        lambda x: x[0] / x[0].max(),
        lambda x: x[1] - x[1].mean(),
        lambda x: np.full(x.shape[1], np.exp(-np.sum(x**2))),
        lambda x: np.random.default_rng().random(x.shape[1]),
    ],
)
def test_a_function_that_mixes_the_points_is_refused(source):
    with pytest.raises(ValueError, match=r"source.*axis=0"):
        outflow(source, sides(box(2, 4)))


@pytest.mark.slow
def test_an_expression_of_functions_on_several_earlier_meshes():
    coarse = sides(random_mesh(3, 2, 0))
    middle = amfem.rebalance(amfem.refine(coarse, method="nvb", bisections=1))
    cell = coarse.mesh.basix_cell()
    pair = mixed_element([element("N1curl", cell, 1), element("P", cell, 2)])
    w = fem.Function(fem.functionspace(coarse.mesh, pair))
    w.sub(0).interpolate(lambda x: np.array([-x[1], x[0], 0 * x[0]]))
    w.sub(1).interpolate(lambda x: x[2] ** 2)
    swirl, square = ufl.split(w)
    later = interpolated(middle.mesh, ("DG", 1), lambda x: x[0])
    source = (ufl.curl(swirl)[2] + ufl.div(ufl.grad(square))) * later + ufl.exp(swirl[1])
    fine = amfem.refine(middle, method="nvb", bisections=1)
    assert outflow(source, fine) == pytest.approx((2 + 2) / 2 + np.e - 1, rel=1e-9)


def test_a_permeability_that_is_the_exponential_of_a_field():
    domain = sides(box(2, 4))
    logarithm = interpolated(domain.mesh, ("DG", 0), lambda x: np.where(x[0] < 0.25, -20.0, -23.0))
    problem = amfem.MixedPoisson(0, ufl.exp(logarithm), {"left": 1, "right": 0}, 0)
    found = amfem.solve(problem, amfem.refine(domain)).flow_rate("right")
    assert found * (0.25 * np.exp(20) + 0.75 * np.exp(23)) == pytest.approx(1, rel=1e-9)
