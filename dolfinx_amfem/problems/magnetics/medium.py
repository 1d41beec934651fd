"""The permeability, the remanence and the uniform fields, at the points of one mesh."""

import numpy as np

from dolfinx_amfem.core.matrices import invert, largest_eigenvalue_bounds
from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.fem.reference import quadrature
from dolfinx_amfem.fem.sampler import Sampler, data_degree
from dolfinx_amfem.mesh.state import State
from dolfinx_amfem.problems.hodge.calculus import Proxy
from dolfinx_amfem.problems.hodge.kinds import Kind
from dolfinx_amfem.problems.hodge.materials import read_material
from dolfinx_amfem.problems.hodge.source import read_form
from dolfinx_amfem.problems.hodge.weights import Weight, pulled_back

from .points import Group, Points, Scaling
from .statement import MU_0, Statement


class Medium:
    """What `sampler` reads of `problem`, pulled back to the straight cells. All is collective.

    Attributes:
        degree: That of the quadrature where anything varies within a cell.
        material: μ as it was read.
        points: Elsewhere they integrate the products of fields exactly.
        mu: μ at the points, with the map's metric.
        nu: Its inverse.
        remanence: B_r / μ₀ at the points.
        largest: For each owned cell, a bound of the eigenvalues of `mu`.
        missed: For each owned cell, the ν-norm of what the samples miss of the remanence.
    """

    def __init__(self, problem: Statement, sampler: Sampler) -> None:
        self.state, mesh, owned = sampler.state, sampler.mesh, slice(sampler.mesh.num_owned)
        self.degree = data_degree(problem.degree + 1)
        self.material = read_material(sampler, "permeability", problem.permeability)
        table = read_form("remanence", problem.remanence, sampler, "contravariant")
        weight = Weight(self.state, "covariant", self.degree, self.material)
        varies = weight.is_varying.copy()
        varies[table.varying] = True
        exact = quadrature(mesh.dim, 2 * problem.degree + 2)
        groups = [Group(np.flatnonzero(~varies[owned]), exact, False)]
        if anywhere(mesh.comm, varies):
            groups.append(Group(np.flatnonzero(varies[owned]), sampler.rule, True))
        self.points = Points(mesh, groups)

        matrices = [weight.rows(group.cells, group.is_sampled) for group in groups]
        self.mu = Scaling(self.points, matrices)
        self.nu = Scaling(self.points, [invert(W)[0] for W in matrices])
        self.remanence = self.points.joined(
            lambda group: (
                table.at(group.cells) if group.is_sampled else table.means[group.cells, None]
            )
        )
        self.remanence = self.remanence / MU_0
        self.is_magnetised = anywhere(mesh.comm, self.remanence) or anywhere(
            mesh.comm, table.missed.mean
        )
        self.largest = self._largest(self.mu)
        missed = table.everywhere(np.maximum(table.missed.mean, table.missed.rest))[owned] / MU_0
        self.missed = missed * np.sqrt(mesh.geometry.volumes[owned] * self._largest(self.nu))

    def field(self, kind: Kind, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The values of `rows` of a `kind`, plus those of the uniform field `vector`."""
        return _field(self.state, self.points, kind, rows, vector)

    def doubts(self, kind: Kind, rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """For each owned cell, the share by which an integral of that field's square may be off.

        To what the samples miss of μ it adds twice what a finer rule changes in a bent cell.
        """
        state, mesh = self.state, self.state.mesh
        doubts = self.material.doubts[: mesh.num_owned]
        if not state.bend:
            return doubts
        cells, squares = np.flatnonzero(state.bend.is_bent[: mesh.num_owned]), []
        for degree in (self.degree, self.degree + 3):
            points = Points(mesh, [Group(cells, quadrature(mesh.dim, degree), True)])
            metric = Scaling(points, [Weight(state, kind.proxy, degree, None).rows(cells, True)])
            field = _field(state, points, kind, rows, vector)
            squares.append(points.products(metric(field), field))
        return doubts + 2 * np.abs(squares[0] - squares[1]) / np.where(squares[1], squares[1], 1)

    def _largest(self, scaling: Scaling) -> np.ndarray:
        sizes = np.empty(self.state.mesh.num_owned)
        for group, W in zip(self.points.groups, scaling.matrices, strict=True):
            sizes[group.cells] = largest_eigenvalue_bounds(W).max(axis=1)
        return sizes


def uniform(
    state: State, proxy: Proxy, vector: np.ndarray, cells: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """A uniform field on the straight cells, as (cells, points or 1, dim).

    Args:
        state: The mesh and its map.
        proxy: How the field pulls back.
        vector: Its true value.
        cells: The cells.
        points: Reference points.
    """
    if state.bend and vector.any():
        return pulled_back(proxy, state.bend.derivatives(cells, points), vector)
    return np.broadcast_to(vector, (len(cells), 1, len(vector)))


def _field(
    state: State, points: Points, kind: Kind, rows: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    field = points.field(kind, rows)
    if not vector.any():
        return field
    return field + points.joined(
        lambda g: uniform(state, kind.proxy, vector, g.cells, g.rule.points)
    )
