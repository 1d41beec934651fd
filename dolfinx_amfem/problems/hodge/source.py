"""The source, projected on broken polynomials."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from ufl.algorithms import extract_coefficients

from dolfinx_amfem.fem.data import is_cellwise_constant, pieces, sample
from dolfinx_amfem.fem.expressions import as_expression
from dolfinx_amfem.fem.pieces import cover
from dolfinx_amfem.fem.reference import basis, element, projection, quadrature
from dolfinx_amfem.mesh.domain import Domain, state_of

from .calculus import Complex

# The few stay in the cache. But for each batch a Function is copied whole, and so takes many.
_FEW_POINTS, _MANY_POINTS = 2**17, 2**21


class Source(NamedTuple):
    """A source on the owned and ghost cells. The discrete problem cannot tell it from f.

    Attributes:
        rows: f_h in `Complex.source_element`, as (cells, nodes, components).
        oscillation: ‖f − f_h‖² in each cell.
    """

    rows: np.ndarray
    oscillation: np.ndarray


def project_source(data: Any, domain: Domain, forms: Complex) -> Source:
    """Evaluate, check and project the data. Collective."""
    mesh, width = state_of(domain).mesh, int(np.prod(forms.shape))
    points, weights = quadrature(mesh.dim, max(8, 2 * forms.degree + 4))
    polynomials = basis(element("DG", mesh.dim, forms.degree), points)
    rows = np.zeros((len(mesh.cells), polynomials.shape[1], width))
    # These act on all components at once, as they lie in memory.
    projector = np.kron(projection(polynomials, weights), np.eye(width))
    polynomials, weights = np.kron(polynomials.T, np.eye(width)), weights.repeat(width)
    oscillation = np.zeros(len(mesh.cells))
    covered, _ = cover(pieces("source", data), domain, "cell", np.arange(len(rows)))
    for name, datum, cells in covered:
        if is_cellwise_constant(datum):
            values = sample(name, datum, (forms.shape,), domain, cells, points[:1])
            rows[cells] = values.reshape(len(cells), 1, width)
            continue
        at_once = _MANY_POINTS if _holds_functions(datum, mesh.dim) else _FEW_POINTS
        batches = mesh.comm.allreduce(len(cells) * len(points) // at_once + 1, MPI.MAX)
        for batch in np.array_split(cells, batches):
            values = sample(name, datum, (forms.shape,), domain, batch, points)
            values = values.reshape(len(batch), len(projector))
            projected = values @ projector
            rest = projected @ polynomials
            rest -= values
            rows[batch] = projected.reshape(len(batch), *rows.shape[1:])
            oscillation[batch] = np.square(rest, out=rest) @ weights
    return Source(rows, oscillation * mesh.geometry.volumes)


def _holds_functions(datum: Any, dim: int) -> bool:
    try:
        return bool(extract_coefficients(as_expression(datum, dim)))
    except Exception:  # it is written with NumPy, or `sample` will say what is wrong
        return False
