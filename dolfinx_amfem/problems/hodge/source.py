"""The source, projected on broken polynomials."""

from typing import NamedTuple

import numpy as np

from dolfinx_amfem.fem.data import Data
from dolfinx_amfem.fem.reference import basis, element, projection
from dolfinx_amfem.fem.sampler import Sampler
from dolfinx_amfem.fem.tabulated import Missed, Tabulated

from .calculus import Complex, Proxy
from .weights import pulled_back

_CELLS_AT_ONCE = 2048  # their values stay in the processor's cache


class Source(NamedTuple):
    """A source on the owned and ghost cells. The discrete problem cannot tell it from f.

    Attributes:
        rows: f_h in `Complex.source_element`, as (cells, nodes, components).
        oscillation: The root mean square of f − f_h in each cell, with what the samples miss.
        missed_mean: How far the mean of f_h may be from that of f in each cell.
        assumptions: What those two take on trust.
    """

    rows: np.ndarray
    oscillation: np.ndarray
    missed_mean: np.ndarray
    assumptions: tuple[str, ...]


def project_source(data: Data, sampler: Sampler, forms: Complex) -> Source:
    """The user's `data`, as `sampler` reads it, in `forms.source_element`. Collective."""
    return project_form("source", data, sampler, forms.unknown(forms.k), forms.degree)


def project_form(name: str, data: Data, sampler: Sampler, proxy: Proxy, degree: int) -> Source:
    """A form on the straight cells, in broken polynomials. Collective.

    Args:
        name: What messages call it.
        data: Its true values.
        sampler: Reads them.
        proxy: How they pull back.
        degree: That of the polynomials.
    """
    table, dim = read_form(name, data, sampler, proxy), sampler.mesh.dim
    (points, weights), width = sampler.rule, int(np.prod(table.means.shape[1:]))
    polynomials = basis(element("DG", dim, degree), points)
    rows = table.means.reshape(-1, 1, width).repeat(polynomials.shape[1], axis=1)
    # These act on all components at once, as they lie in memory.
    projector = np.kron(projection(polynomials, weights), np.eye(width))
    polynomials, weights = np.kron(polynomials.T, np.eye(width)), weights.repeat(width)
    # ‖f − f_h‖ ≤ ‖f − f_q‖ + ‖f_q − f_h‖ for the samples f_q. Up to √2, the first term is:
    oscillation = np.maximum(table.missed.mean, table.missed.rest)
    for start in range(0, len(oscillation), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        values = table.values[part].reshape(-1, len(projector))
        projected = values @ projector
        rows[table.varying[part]] = projected.reshape(-1, *rows.shape[1:])
        oscillation[part] += np.sqrt((projected @ polynomials - values) ** 2 @ weights)
    oscillation, missed_mean = table.everywhere(oscillation), table.everywhere(table.missed.mean)
    return Source(rows, oscillation, missed_mean, tuple(sampler.assumptions))


def read_form(name: str, data: Data, sampler: Sampler, proxy: Proxy) -> Tabulated:
    """The samples of a form on the straight cells; see `project_form`. Collective."""
    shape = () if proxy in ("value", "density") else (sampler.mesh.dim,)
    table = sampler.in_cells(sampler.share_cells(name, data)[0], (shape,)).table
    if not (bend := sampler.state.bend) or proxy == "value":
        return table
    is_given = (table.means != 0).reshape(len(table.means), int(np.prod(shape))).any(axis=1)
    cells = np.union1d(table.varying, np.flatnonzero(bend.is_bent & is_given))
    DF, values = bend.derivatives(cells, sampler.rule.points), table.at(cells)
    values = pulled_back(proxy, DF, values if shape else values[..., None]).reshape(values.shape)
    means, missed = table.means.copy(), table.everywhere(np.transpose(table.missed))[cells]
    means[cells] = np.einsum("q,cq...->c...", sampler.rule.weights, values)
    return Tabulated(means, cells, values, Missed(*missed.T))
