import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, create_mesh, integral, norm_squared, owned_corners, with_element

import dolfinx_amfem as amfem
from dolfinx_amfem import gallery


def product(a, b):
    return integral(ufl.inner(a, b) * ufl.dx)


def random_function(space):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(COMM.rank).normal(size=len(function.x.array))
    function.x.scatter_forward()
    return function


def random_curl(space, order):
    """The curl of a random function of the space before this one in the de Rham complex."""
    is_planar = space.mesh.topology.dim == 2
    stream = random_function(fem.functionspace(space.mesh, ("P" if is_planar else "N1curl", order)))
    curl = fem.Function(space)
    curl.interpolate(fem.Expression(ufl.curl(stream), space.element.interpolation_points))
    return curl


@pytest.mark.parametrize(("name", "order"), [("RT1", 1), ("BDM1", 2)])
@pytest.mark.parametrize(
    ("make", "betti"),
    [(gallery.l_shape, 0), (gallery.holes, 2), (gallery.tunnel, 0), (gallery.cavity, 1)],
)
def test_harmonic_fluxes_and_the_decomposition(make, betti, name, order):
    example = make()
    problem = with_element(example.problem, name)
    flux = amfem.solve(problem, example.domain).flux
    space = flux.function_space
    basis = amfem.harmonic_fluxes(example.domain, problem.family, problem.degree)
    curl = random_curl(space, order)
    assert len(basis) == betti
    for i, harmonic in enumerate(basis):
        assert [product(harmonic, other) for other in basis] == pytest.approx(
            np.eye(betti)[i], abs=1e-9
        )
        assert norm_squared(ufl.div(harmonic)) < 1e-15
        assert abs(product(harmonic, curl)) < 1e-9 * norm_squared(curl) ** 0.5
        assert abs(product(harmonic, flux)) < 1e-9

    mixture = fem.Function(space)
    harmonic = sum((i + 2) * mode.x.array for i, mode in enumerate(basis)) + 0 * flux.x.array
    mixture.x.array[:] = curl.x.array + harmonic + flux.x.array
    parts = amfem.hodge_decomposition(mixture)
    for part, expected in zip(parts, (curl.x.array, harmonic, flux.x.array), strict=True):
        np.testing.assert_allclose(part.x.array, expected, atol=1e-7)


def test_two_components_on_a_mesh_without_ghosts():
    corners = np.concatenate(COMM.allgather(owned_corners(gallery.holes().domain.mesh)))[..., :2]
    corners = np.concatenate([corners, corners + 2]).reshape(-1, 2)
    points, cells = np.unique(corners, axis=0, return_inverse=True)
    msh = create_mesh(points, cells.reshape(-1, 3))
    assert len(amfem.harmonic_fluxes(msh)) == 4
    flux = random_function(fem.functionspace(msh, ("RT", 2)))
    parts = amfem.hodge_decomposition(flux)
    gram = np.array([[product(a, b) for a in parts] for b in parts])
    assert np.trace(gram) == pytest.approx(norm_squared(flux))
    assert np.diag(gram).min() > 1e-3
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-8)


@pytest.mark.parametrize(
    ("make", "element", "potentials"),
    [
        (gallery.holes, ("N1curl", 1), 1),
        pytest.param(gallery.holes, ("N2curl", 1), 2, marks=pytest.mark.slow),
        pytest.param(gallery.tunnel, ("N1curl", 1), 1, marks=pytest.mark.slow),
    ],
)
def test_the_decomposition_of_one_forms(make, element, potentials):
    """The mesh is DOLFINx's own, with its corners in any order and no ghosts."""
    original = make().domain.mesh
    dim = original.topology.dim
    corners = np.concatenate(COMM.allgather(owned_corners(original)))[..., :dim]
    points, cells = np.unique(corners.reshape(-1, dim), axis=0, return_inverse=True)
    msh = create_mesh(points, np.random.default_rng(0).permuted(cells.reshape(-1, dim + 1), axis=1))
    field = random_function(fem.functionspace(msh, element))
    parts = amfem.hodge_decomposition(field)
    gram = np.array([[product(a, b) for a in parts] for b in parts])
    assert np.trace(gram) == pytest.approx(norm_squared(field))
    assert np.diag(gram).min() > 1e-4
    np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=1e-9)
    gradient = ufl.grad(random_function(fem.functionspace(msh, ("P", potentials))))
    for part in (parts.curl, parts.harmonic):
        assert abs(product(part, gradient)) < 1e-9
    for part in (parts.gradient, parts.harmonic):
        assert norm_squared(ufl.curl(part)) < 1e-15


def test_other_spaces_are_refused():
    with pytest.raises(TypeError, match="RT or BDM"):
        amfem.hodge_decomposition(
            fem.Function(fem.functionspace(gallery.holes().domain.mesh, ("P", 1)))
        )
