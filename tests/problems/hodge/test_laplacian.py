"""The discrete solution: against NGSolve and `MixedPoisson`, and on hard domains."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hodge_support import (
    d_sigma,
    d_u,
    degrees_and_methods,
    domain_of,
    methods,
    methods_for,
    slow,
    together,
    voxels,
)
from support import COMM, box, integral, norm_squared, random_mesh, shared_file

import dolfinx_amfem as amfem
from dolfinx_amfem import HodgeLaplacian, gallery

MESHES = {
    m["name"]: m for m in json.loads(shared_file("hodge_reference.json").read_text())["meshes"]
}
ROWS = [
    pytest.param(
        name,
        row,
        id=f"{name}-k{row['k']}-{row['boundary']}-{row['degree']}",
        marks=[] if name == "hole" and row["degree"] == 1 else [slow],
    )
    for name in MESHES
    for row in MESHES[name]["values"]
]


@cache
def reference_domain(name):
    return domain_of(MESHES[name]["points"], MESHES[name]["cells"])


def distance(a, b):
    """The largest difference of two functions' dofs, relative to the largest dof."""
    sizes = [np.abs(values).max(initial=0) for values in (a.x.array - b.x.array, b.x.array)]
    difference, size = np.max(COMM.allgather(sizes), axis=0)
    return difference / size


def smooth(k, dim, size=1.0, origin=0.0):
    def source(x):
        y = (x[:dim].T - origin).T / np.reshape(size, (-1, 1))
        vector = np.array([1 + y[0] * y[1], y[0] ** 2, y[0] - y[1]])
        return vector[:dim] if 0 < k < dim else vector.sum(axis=0)

    return source


@pytest.mark.parametrize(("name", "row"), ROWS)
def test_all_solvers_agree_with_ngsolve(name, row):
    k, domain = row["k"], reference_domain(name)
    source, essential = eval(f"lambda x: {row['source']}"), row["boundary"] == "essential"
    problem = HodgeLaplacian(k, source, degree=row["degree"], essential=essential)
    direct, *others = (amfem.solve(problem, domain, method=m) for m in methods_for(k))
    if row["degree"] == 1:
        assert max(other.iterations for other in others) <= 50
    for solution in (direct, *others):
        assert solution.dofs == row["dofs"]
        assert len(solution.harmonic_forms) == row["harmonic_dimension"]
        assert (solution.sigma is None) == (k == 0)
        assert (solution.p is None) == (row["harmonic_dimension"] == 0)

    # One form for each space measures all five norms, of all solutions.
    def measure(function, derivative):
        holder, weights = function.copy(), fem.Constant(domain.mesh, [0.0, 0.0])
        form = weights[0] * ufl.inner(holder, holder)
        if derivative:
            form += weights[1] * ufl.inner(derivative(k, holder), derivative(k, holder))
        form = fem.form(form * ufl.dx)

        def square(field, of_derivative):
            holder.x.array[:] = 0 if field is None else field.x.array
            weights.value = np.eye(2)[of_derivative]
            return COMM.allreduce(fem.assemble_scalar(form))

        return square

    of_u = measure(direct.u, d_u if k < domain.mesh.topology.dim else None)
    of_sigma = measure(direct.sigma, d_sigma) if k else lambda *_: 0.0
    for s in (direct, *others):
        found = {"u": of_u(s.u, 0), "du": of_u(s.u, 1), "p": of_u(s.p, 0)}
        found |= {"sigma": of_sigma(s.sigma, 0), "d_sigma": of_sigma(s.sigma, 1)}
        expected = {key: row[f"{key}_squared"] for key in found}
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize(
    ("dim", "family", "flux_family", "degree"),
    [
        (2, "trimmed", "RT", 1),
        pytest.param(2, "full", "BDM", 1, marks=slow),
        pytest.param(3, "trimmed", "RT", 1, marks=slow),
    ],
)
def test_the_top_degree_is_mixed_poisson(dim, family, flux_family, degree):
    domain = amfem.Domain(random_mesh(dim, 3, 0)).tag_boundary(wall=lambda x: np.isclose(x[0], 0))

    def source(x):
        return np.sin(5 * x[0]) + x[1]

    poisson = amfem.MixedPoisson(source, 1.0, 0.0, {"wall": 0.0}, family=flux_family, degree=degree)
    expected = amfem.solve(poisson, domain)
    problem = HodgeLaplacian(dim, source, degree=degree, family=family, essential=["wall"])
    for method in ("direct", "minres"):
        solution = amfem.solve(problem, domain, method=method)
        assert solution.dofs == expected.dofs
        assert distance(solution.sigma, expected.flux) < 1e-7
        assert distance(solution.u, expected.potential) < 1e-7


@slow
@pytest.mark.parametrize("k", [1, 2])
def test_the_full_family_in_three_dimensions(k):
    """Its rates are tested in the plane."""
    domain = amfem.Domain(random_mesh(3, 2, 1))
    direct, *others = (
        amfem.solve(HodgeLaplacian(k, smooth(k, 3), family="full"), domain, method=method)
        for method in methods_for(k)
    )
    elements = [f.ufl_element() for f in (direct.sigma, direct.u)]
    assert [(e.family_name, e.embedded_superdegree) for e in elements] == (
        [("P", 2), ("N2E", 1)] if k == 1 else [("N2E", 2), ("BDM", 1)]
    )
    assert max(distance(other.u, direct.u) for other in others) < 1e-7


def test_the_default_in_three_dimensions_agrees_with_ngsolve():
    """The value is that of benchmarks/ngsolve_hodge.py. MINRES takes twice the iterations."""
    problem = HodgeLaplacian(1, lambda x: (1 + x[1] * x[2], x[0] ** 2 - x[1], x[0] * x[2]))
    solution = amfem.solve(problem, mesh.create_unit_cube(COMM, 16, 16, 16))
    assert 5 < solution.iterations < 18
    assert norm_squared(solution.u) == pytest.approx(0.014077768111046, rel=1e-9)


def test_every_kind_of_source():
    domain = amfem.Domain(random_mesh(2, 3, 2)).tag_cells(left=lambda x: x[0] < 0.5)
    function = fem.Function(fem.functionspace(domain.mesh, ("N1curl", 1)))
    function.interpolate(lambda x: (1 - x[1], 2 + x[0]))
    constant, finer = fem.Constant(domain.mesh, [1.0, 2.0]), amfem.refine(domain)

    def solved(source):
        return amfem.solve(HodgeLaplacian(1, source), finer).u

    turning, uniform = solved(lambda x: (1 - x[1], 2 + x[0])), solved((1, 2))
    for source in (function, lambda x: ufl.as_vector([1 - x[1], 2 + x[0]])):
        assert distance(solved(source), turning) < 1e-11
    for source in (constant, {"left": constant, ...: np.array([1, 2])}):
        assert distance(solved(source), uniform) < 1e-11
    left, right = solved({"left": function}), solved({"left": (0, 0), ...: function})
    assert distance(left, turning) > 0.1
    left.x.array[:] += right.x.array
    assert distance(left, turning) < 1e-11


@methods
def test_a_harmonic_source_and_no_source(method):
    domain = gallery.holes().domain
    q = amfem.solve(amfem.HarmonicForms(1), domain).harmonic_forms[1]
    solution = amfem.solve(HodgeLaplacian(1, q), domain, method=method)
    assert distance(solution.p, q) < 1e-8
    assert norm_squared(solution.u) < 1e-18
    for k in (0, 2) if method in methods_for(0) else ():
        constant = amfem.solve(HodgeLaplacian(k, 3.0, essential=k == 2), box(2, 4), method=method)
        assert norm_squared(constant.u) < 1e-25
    result = amfem.adapt(HodgeLaplacian(1, (0, 0)), domain, rtol=0.1, method=method, verbose=False)
    assert result.converged
    assert result.estimate.eta == 0


@degrees_and_methods
def test_the_unit_of_length_and_the_origin_do_not_matter(k, method):
    points, cells = voxels((4, 4), (1, 1))
    found = []
    for size, origin in ((1.0, 0.0), (2.0**-30, 0.0), (2.0**10, 5e6)):
        domain = domain_of(size * points + origin, cells)
        problem = HodgeLaplacian(k, smooth(k, 2, size, origin), essential=k == 2)
        solution = amfem.solve(problem, domain, method=method)
        eta, u_squared = amfem.estimate(solution).eta, norm_squared(solution.u)
        found.append([eta / size, solution.norm() / size, u_squared / size**6])
    np.testing.assert_allclose(found[1:], found[:1] * 2, rtol=1e-7)


@degrees_and_methods
def test_a_tiny_body_beside_a_large_one_is_solved_as_if_alone(k, method):
    points, cells = voxels((4, 4), (1, 1))
    tiny, source = (1e-6 * points, cells), smooth(k, 2, 1e-6)
    problem = HodgeLaplacian(k, source, essential=k == 2)
    both = domain_of(*together(tiny, (points + 1, cells)))
    solution = amfem.solve(problem, both, method=method)
    assert len(solution.harmonic_forms) == 2
    is_tiny = ufl.conditional(ufl.SpatialCoordinate(both.mesh)[0] < 0.5, 1, 0)
    alone = norm_squared(amfem.solve(problem, domain_of(*tiny)).u)
    assert norm_squared(is_tiny * solution.u) == pytest.approx(alone, rel=1e-7, abs=0)


@methods
@pytest.mark.parametrize("essential", [False, True])
def test_a_long_channel(essential, method):
    """Between natural walls the first eigenvalue is tiny, and between essential ones huge."""
    length, msh = 1000, mesh.create_rectangle(COMM, [[0, 0], [1000, 1]], [500, 8])
    u = amfem.solve(HodgeLaplacian(1, (1, 0), essential=essential), msh, method=method).u
    mean = 1 / 12 if essential else length**2 / 12  # of a parabola across or along
    assert integral(u[0] * ufl.dx) / length == pytest.approx(mean, rel=0.02)


@slow
@pytest.mark.parametrize(("k", "essential"), [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (3, 1)])
def test_a_thin_plate_with_a_hole(k, essential):
    points, cells = voxels((5, 5, 2), (2, 2))
    size = np.array([100, 100, 0.05])
    domain = domain_of(points * size + 1e6, cells)
    problem = HodgeLaplacian(k, smooth(k, 3, size, 1e6), essential=bool(essential))
    direct, *others = (amfem.solve(problem, domain, method=m) for m in methods_for(k))
    for other in others:
        assert len(direct.harmonic_forms) == len(other.harmonic_forms) == ((k >= 2) == essential)
        assert distance(other.u, direct.u) < 1e-6


@slow
@pytest.mark.serial
def test_a_large_thin_aquifer_goes_to_the_direct_solver():
    """MINRES would need thousands of iterations. Along the layer u is a parabola."""
    corner, size = np.array([5e5, 6e6, -1200]), np.array([5000, 5000, 5])
    msh = mesh.create_box(COMM, [corner, corner + size], [40, 40, 2])
    solution = amfem.solve(HodgeLaplacian(1, (1, 0, 0)), msh)
    assert solution.dofs > 30_000
    assert solution.iterations < 10
    assert integral(solution.u[0] * ufl.dx) / size.prod() == pytest.approx(5000**2 / 12, rel=2e-3)


@slow
@pytest.mark.parametrize(("k", "essential"), [(1, False), (2, False), (2, True)])
def test_few_iterations_are_needed_on_a_graded_mesh(k, essential):
    domain = gallery.fichera().domain
    for _ in range(12):
        x, cells = domain.mesh.geometry.x, domain.mesh.geometry.dofmaps[0]
        domain = amfem.refine(domain, np.flatnonzero((x[cells] == 0).all(axis=2).any(axis=1)))
    problem = HodgeLaplacian(k, smooth(k, 3), essential=essential)
    direct, *others = (amfem.solve(problem, domain, method=m) for m in methods_for(k))
    for other in others:
        assert other.iterations <= 60
        assert distance(other.u, direct.u) < 1e-7


@degrees_and_methods
def test_one_triangle_leaves_ranks_empty_and_no_dof_free(k, method):
    domain = amfem.gallery.l_shape().domain
    domain = amfem.Domain(mesh.create_submesh(domain.mesh, 2, first_cell(domain.mesh))[0])
    problem = HodgeLaplacian(k, (1, 2) if k == 1 else 3.0, essential=True)
    solution = amfem.solve(problem, domain, method=method)
    assert norm_squared(solution.u) < 1e-25
    assert solution.norm() == pytest.approx(3 / 8**0.5 if k == 2 else 0)
    result = amfem.adapt(replace(problem, essential=False), domain, max_levels=3, verbose=False)
    assert np.isfinite(result.estimate.eta)


def first_cell(msh):
    first, last = msh.topology.index_map(2).local_range
    return np.arange(first == 0 < last, dtype=np.int32)


@pytest.mark.parametrize("method", ["minres", "split"])
def test_a_solve_that_fails_raises(method):
    problem, domain = HodgeLaplacian(1, (1, 0)), gallery.l_shape().domain
    for failing in (problem, amfem.HodgeEigenproblem(1, 2)):
        with pytest.raises(RuntimeError, match=r"DIVERGED.*method='direct'"):
            amfem.solve(failing, domain, method=method, petsc_options={"ksp_max_it": 2})
    loose = amfem.solve(problem, domain, method=method, petsc_options={"ksp_rtol": 1e-3})
    assert 1e-8 < distance(loose.u, amfem.solve(problem, domain).u) < 1e-2


def test_an_option_that_slepc_ignores_is_named():
    options = {"eps_tol": 1e-6, "eps_tole": 1e-6}
    with pytest.warns(UserWarning, match=r"options \['eps_tole'\]"):
        amfem.solve(amfem.HodgeEigenproblem(0, 1), box(2, 4), petsc_options=options)


def test_a_domain_too_thin_for_floating_point_raises():
    points, cells = voxels((20, 3))
    with pytest.raises(RuntimeError, match="thin cells"):
        amfem.solve(HodgeLaplacian(0, lambda x: x[0]), domain_of(points * [1, 1e-8], cells))


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: HodgeLaplacian(4, 1.0), ValueError, "form degree"),
        (lambda: HodgeLaplacian(3, 1.0), ValueError, "no 3-forms in 2D"),
        (lambda: HodgeLaplacian(0, 1.0, degree=0), ValueError, "degree must be"),
        (lambda: HodgeLaplacian(1, (1, 0), degree=50), ValueError, "limit in 2D is 20"),
        (lambda: amfem.HarmonicForms(1, degree=10**9), ValueError, "limit in 2D is 20"),
        (lambda: HodgeLaplacian(0, 1.0, family="RT"), ValueError, "'trimmed' or 'full'"),
        (lambda: HodgeLaplacian(0, 1.0, essential={"a": 1}), TypeError, "list of facet tags"),
        (lambda: HodgeLaplacian(0, 1.0, essential=["roof"]), ValueError, "Unknown facet tag"),
        (lambda: HodgeLaplacian(0, 1.0, essential=["middle"]), ValueError, "interior facets"),
        (lambda: HodgeLaplacian(1, 1.0), ValueError, r"must be of shape \(2,\)"),
        (lambda: HodgeLaplacian(2, (1, 0)), ValueError, "must be scalar"),
        (lambda: HodgeLaplacian(0, np.nan), ValueError, "not finite"),
        (lambda: HodgeLaplacian(1, (1, 0), degree=50), ValueError, "the limit in 2D is 20"),
        (lambda: amfem.HodgeEigenproblem(0, 0), ValueError, "count must be"),
        (lambda: amfem.HodgeEigenproblem(0, 9), ValueError, "only 8 positive eigenvalues"),
    ],
)
def test_bad_problems_are_refused(make, error, message):
    domain = amfem.Domain(box(2, 2)).tag_facets(middle=lambda x: np.isclose(x[0], 0.5))
    with pytest.raises(error, match=message):
        amfem.solve(make(), domain)


@pytest.mark.parametrize(
    "choice", [{"method": "hybrid"}, {"method": "split"}, {"estimator": "guaranteed"}]
)
def test_the_choices_of_other_problems_are_refused(choice):
    with pytest.raises(ValueError, match="Unknown"):
        amfem.adapt(HodgeLaplacian(0, 1.0), box(2, 2), **choice)
