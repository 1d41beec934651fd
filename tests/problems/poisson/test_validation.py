"""Bad input raises on every rank: a rank that did not would hang or fail here."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from support import box, sides

import dolfinx_amfem as amfem
from dolfinx_amfem import MixedPoisson


def in_corner(x, there, elsewhere):
    return np.where((x[0] > 0.8) & (x[1] > 0.8), there, elsewhere)


def fails_in_corner(x):
    if in_corner(x, True, False).any():
        raise KeyError("off the table")
    return x[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"dirichlet": {"lfet": 1}, "neumann": 0}, r"'lfet'.*'left' \(1\), 'right' \(2\)"),
        ({"source": {7: 1}}, "Unknown cell tag 7.*'sand'"),
        ({"permeability": {"sand": 1}}, "no value for the material with tag 'clay'"),
        ({"permeability": {"sand": 1, "all": 2}}, "covered twice"),
        ({"permeability": 0}, "positive definite"),
        ({"permeability": [[1, 2], [2, 1]]}, "positive definite"),
        ({"permeability": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"permeability": np.eye(3)}, r"shape \(3, 3\).*\(2, 2\)"),
        ({"permeability": lambda x: in_corner(x, -1, 1)}, "positive definite in the cell at"),
        ({"permeability": lambda x: [[1, in_corner(x, 2, 0)]] * 2}, "positive definite"),
        ({"source": np.nan}, "source is not finite"),
        ({"source": lambda x: in_corner(x, np.inf, 0)}, "source is not finite in the cell"),
        ({"dirichlet": lambda x: in_corner(x, np.nan, 0)}, "dirichlet is not finite"),
        ({"source": lambda x: x}, "source cannot be evaluated"),
        ({"source": lambda x: 1j * x[0]}, "real"),
        ({"source": fails_in_corner}, "off the table"),
        ({"source": "1"}, "real number"),
        ({"dirichlet": {"left": 1}}, r"no tag, as at \(.*not covered|'right'.*not covered"),
        ({"dirichlet": 0, "neumann": 0}, "covered twice"),
        ({"dirichlet": {"left": 1, ...: 0}, "neumann": {"left": 0}}, r"at \(0, .*covered twice"),
        ({"source": 1, "neumann": 0}, "does not balance.* by 1"),
        ({"source": 4, "neumann": 1.00001}, "does not balance"),
        ({"family": "N1curl"}, "'RT' or 'BDM'"),
        ({"degree": 0}, "degree"),
    ],
)
def test_data(data, message):
    domain = sides(box(2, 6)).tag_cells(
        all=lambda x: True, sand=lambda x: x[0] < 0.8, clay=lambda x: x[0] > 0.8
    )
    with pytest.raises((ValueError, TypeError, KeyError), match=message):
        amfem.solve(MixedPoisson(**data), domain)


@pytest.mark.parametrize("method", ["hybrid", "saddle_point"])
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "no_such_thing"},
    ],
)
def test_a_failed_linear_solve(method, options):
    with pytest.raises(RuntimeError, match="linear solve failed"):
        amfem.solve(MixedPoisson(1.0), box(2, 8), method=method, petsc_options=options)


def test_interior_facets_take_no_boundary_data():
    msh = box(2, 2)
    middle = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] == 0.5), 3)
    domain = amfem.Domain(msh, facet_tags=middle)
    with pytest.raises(ValueError, match="interior facets"):
        amfem.solve(MixedPoisson(dirichlet={3: 1, ...: 0}), domain)
    with pytest.raises(ValueError, match="interior facets"):
        amfem.solve(MixedPoisson(1), domain).flow_rate(3)
    with pytest.raises(ValueError, match="cell_tags must be MeshTags of dimension 2"):
        amfem.Domain(msh, middle)


def test_slips():
    domain = amfem.Domain(box(2, 2))
    with pytest.raises(ValueError, match="selects no boundary facet"):
        domain.tag_boundary(inlet=lambda x: x[0] > 2)
    with pytest.raises(ValueError, match="does not come from"):
        amfem.solve(MixedPoisson(fem.Function(fem.functionspace(box(2, 2), ("P", 1)))), domain)
    with pytest.raises(TypeError, match=r"result\.solution"):
        amfem.estimate(domain)
    domain.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="has moved"):
        amfem.solve(MixedPoisson(1), domain)
