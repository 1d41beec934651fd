"""Rows of coefficients, and the forms that run on them, against DOLFINx's assembler."""

import basix
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from support import COMM, box, everywhere, integral, random_function, random_mesh

import dolfinx_amfem as amfem
from dolfinx_amfem.fem.fields import as_function, as_rows
from dolfinx_amfem.fem.forms import abstract_mesh, abstract_space, integrate, placeholder
from dolfinx_amfem.mesh.domain import state_of


def zoo(cell):
    """An element of each map and each layout."""
    return [
        element("N1curl", cell, 2),
        element("P", cell, 3, shape=(2,)),
        element("DG", cell, 1, shape=(2, 2), symmetry=True),
        element("Regge", cell, 0),
        element("BDM", cell, 1),
        element("N2curl", cell, 1),
    ]


def over_cells(domain, form, coefficients):
    mesh = state_of(domain).mesh
    slots = (mesh.dim + 1) * np.arange(mesh.num_owned)
    return integrate(COMM, form, (mesh.geometry.nodes, mesh.geometry.x), slots, coefficients)


@pytest.mark.parametrize("dim", [2, 3])
def test_rows_hold_the_same_function(dim):
    domain = amfem.Domain(random_mesh(dim, 2, 0))
    parts = zoo(domain.mesh.basix_cell())[: 6 if dim == 2 else 2]
    whole = random_function(domain.mesh, mixed_element(parts))
    rows = as_rows(domain, whole)
    stand_in = placeholder(whole.ufl_element())
    squares = over_cells(domain, ufl.inner(stand_in, stand_in) * ufl.dx, {stand_in: rows})
    expected = integral(ufl.inner(whole, whole) * ufl.dx)
    assert COMM.allreduce(squares.sum()) == pytest.approx(expected, rel=1e-11)

    by_part = [as_rows(domain, whole.sub(i)) for i in range(len(parts))]
    assert everywhere(np.allclose(np.hstack(by_part), rows))
    assert everywhere(
        np.allclose(as_function(domain, whole.ufl_element(), rows, "").x.array, whole.x.array)
    )
    for part, part_rows in zip(parts, by_part, strict=True):
        alone = as_function(domain, part, part_rows, "alone")
        assert everywhere(np.allclose(as_rows(domain, alone), part_rows))


def test_rows_refuse_what_they_cannot_hold():
    domain = amfem.Domain(box(2, 2))
    points = basix.ufl.quadrature_element("triangle", degree=2)
    with pytest.raises(ValueError, match="not supported"):
        as_rows(domain, fem.Function(fem.functionspace(domain.mesh, points)))
    with pytest.raises(ValueError, match="does not live on"):
        as_rows(amfem.refine(domain), random_function(domain.mesh, ("P", 1)))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda v, msh: v * ufl.dx + v * ufl.ds, "kinds"),
        (lambda v, msh: ufl.avg(v) * ufl.dS, "kinds"),
        (lambda v, msh: v * ufl.dx(1), "a tag"),
        (lambda v, msh: ufl.SpatialCoordinate(msh)[0] * v * ufl.dx, "a position"),
        (lambda v, msh: ufl.Constant(msh) * v * ufl.dx, "a Constant"),
    ],
)
def test_integrate_refuses_what_it_would_get_wrong(form, message):
    v = ufl.TestFunction(abstract_space(element("DG", "triangle", 0)))
    with pytest.raises(ValueError, match=message):
        over_cells(amfem.Domain(box(2, 1)), form(v, abstract_mesh(2)), {})


def test_integrate_adds_integrals_of_one_kind():
    v = ufl.TestFunction(abstract_space(element("DG", "triangle", 0)))
    values = over_cells(
        amfem.Domain(box(2, 2)), v * ufl.dx(degree=1) + 2 * v * ufl.dx(degree=3), {}
    )
    assert COMM.allreduce(values.sum()) == pytest.approx(3)
