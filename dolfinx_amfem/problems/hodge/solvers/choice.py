"""Which solver is the quickest for a problem on a mesh."""

import numpy as np

from dolfinx_amfem.core.parallel import anywhere, mean
from dolfinx_amfem.fem.forms import Spaces
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.hodge.calculus import Complex
from dolfinx_amfem.problems.hodge.system import heights
from dolfinx_amfem.problems.hodge.topology import Betti, Layout

# So many unknowns of degree 1 in 3D go to the direct solver. Higher degrees and k = n fill the
# factors less. It keeps more where the iterations have harmonic forms to find, or may fail.
_DIRECT_IF_EASY, _DIRECT_UP_TO, _DIRECT_AT_MOST = 5_000, 30_000, 300_000
# Diameter over height, in the geometric mean. The six tetrahedra of a cube have 5.2.
_ORDINARY_STRETCH = 8.0
# In an easy mesh no cell is lower than these shares of its diameter and of ℓ.
_THINNEST, _SMALLEST = 1 / 50, 1e-4


def default_method(
    mesh: OrderedMesh,
    spaces: Spaces,
    layout: Layout,
    forms: Complex,
    betti: Betti,
    solves_often: bool,
) -> str:
    """The name of the method. Collective."""
    if forms.dim == 2:
        return "direct"
    elements = (forms.element(j) for j in range(max(forms.k - 1, 0), forms.k + 1))
    dofs = sum(spaces[element].dofmap.index_map.size_global for element in elements)
    least = heights(mesh)
    is_hard = least < np.maximum(
        _THINNEST * mesh.geometry.diameters, _SMALLEST * layout.lengths[layout.bodies]
    )
    if solves_often or forms.k == forms.dim:
        limit = _DIRECT_AT_MOST
    elif forms.k == 1 and betti == Betti(0, True) and not anywhere(mesh.comm, is_hard):
        limit = _DIRECT_IF_EASY
    else:
        limit = _DIRECT_UP_TO
    # Stretched cells slow the iterations in proportion, and a thin domain factorises like a plane.
    stretch = np.exp(mean(mesh.comm, np.log(mesh.geometry.diameters / least)[: mesh.num_owned]))
    excess = max(stretch / _ORDINARY_STRETCH, 1.0)
    if dofs <= min(limit * forms.degree**2, _DIRECT_AT_MOST) * excess**2:
        return "direct"
    return "split" if forms.k == 1 else "minres"
