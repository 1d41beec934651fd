"""The tuned solver, estimator and refinement against plain DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, everywhere, norm_squared, owned, random_mesh, sides
from ufl import avg, curl, dot, dS, dx, grad, inner, jump

import dolfinx_amfem as amfem

PLAIN = {"method": "saddle_point", "refinement": "dolfinx"}


def potential(x):
    return x[1] ** 2


def set_up(dim, family, degree):
    domain = sides(random_mesh(dim, 2, 1)).tag_cells(clay=lambda x: x[0] + x[1] < 0.8)
    K = {"clay": 0.05, ...: 2.0}
    return amfem.MixedPoisson(3.0, K, {"left": potential}, 0.0, family, degree), domain


def indicators(solution):
    """The estimator of docs/loop.md for that problem, by DOLFINx's assembler."""
    domain = solution.domain
    msh, dim = domain.mesh, domain.mesh.topology.dim
    space = fem.functionspace(msh, ("DG", 0))
    K, h = fem.Function(space), fem.Function(space)
    K.x.array[:] = 2.0
    K.x.array[space.dofmap.list[domain.cell_tags.indices]] = 0.05
    T, n = ufl.TestFunction(space), ufl.FacetNormal(msh)
    h.x.array[:] = fem.assemble_vector(fem.form(T * dx)).array ** (1 / dim)
    h.x.scatter_forward()

    def tangential(v, n):
        return inner(v - dot(v, n) * n, v - dot(v, n) * n)

    w, g = solution.flux / K, potential(ufl.SpatialCoordinate(msh))
    left = ufl.ds(domain.facet_names["left"], domain=msh, subdomain_data=domain.facet_tags)
    form = (
        2 * avg(h * T) * ufl.min_value(K("+"), K("-")) * tangential(jump(w), n("+")) * dS
        + h * K * tangential(w + grad(g), n) * T * left
        + h**2 * K * curl(w) ** 2 * T * dx
    )
    return amfem.CustomProblem(lambda _: solution.fields, lambda *_: form)


@pytest.mark.parametrize(("dim", "family", "degree"), [(2, "RT", 2), (2, "BDM", 1), (3, "RT", 1)])
def test_each_level_of_the_plain_path_is_that_of_the_tuned_one(dim, family, degree):
    problem, domain = set_up(dim, family, degree)
    for plain in amfem.levels(problem, domain, max_levels=3, **PLAIN):
        tuned = amfem.solve(problem, plain.domain)
        for name, field in plain.solution.fields.items():
            assert norm_squared(field - tuned.fields[name]) < 1e-18 * norm_squared(field)
        assembled = amfem.estimate(amfem.solve(indicators(plain.solution), plain.domain))
        found, expected = (owned(e.eta_squared) for e in (amfem.estimate(tuned), assembled))
        assert everywhere(np.allclose(found, expected, rtol=1e-7, atol=1e-12 * assembled.eta**2))
        assert COMM.allreduce(expected.sum()) == pytest.approx(plain.estimate.eta**2)


def test_both_paths_reach_a_tolerance_with_like_effort():
    example = amfem.gallery.l_shape()
    runs = [amfem.adapt(example.problem, example.domain, tol=0.08, **way) for way in (PLAIN, {})]
    errors = [(run.solution.norm() ** 2 - 0.214075802687) ** 0.5 for run in runs]
    plain, tuned = (e * run.solution.dofs**0.5 for e, run in zip(errors, runs, strict=True))
    assert tuned == pytest.approx(plain, rel=0.15)
