"""The quadrature points of all owned cells in one list, so that a field is one array of vectors."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dolfinx_amfem.fem.reference import Quadrature
from dolfinx_amfem.mesh.ordered import OrderedMesh
from dolfinx_amfem.problems.hodge.kinds import Kind


class Group(NamedTuple):
    """Cells that share a quadrature, and whether data varies within them."""

    cells: np.ndarray
    rule: Quadrature
    is_sampled: bool


class Points:
    """The points of some `groups` of the owned cells of `mesh`.

    Attributes:
        weights: The weight of each point, the size of its cell included.
    """

    def __init__(self, mesh: OrderedMesh, groups: list[Group]) -> None:
        self.mesh, self.groups = mesh, groups
        volumes = mesh.geometry.volumes[:, None, None]
        self.weights = self.joined(lambda g: volumes[g.cells] * g.rule.weights[:, None])[:, 0]

    def joined(self, values: Callable[[Group], np.ndarray]) -> np.ndarray:
        """The field that has (cells, points or 1, components) in each group."""
        parts = []
        for group in self.groups:
            part, count = values(group), len(group.rule.weights)
            part = np.broadcast_to(part, (len(group.cells), count, part.shape[2]))
            parts.append(part.reshape(len(part) * count, part.shape[2]))
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def split(self, field: np.ndarray) -> Iterator[tuple[Group, np.ndarray]]:
        """Each group with its part of a field."""
        for group in self.groups:
            shape = len(group.cells), len(group.rule.weights)
            part, field = np.split(field, [shape[0] * shape[1]])
            yield group, part.reshape(*shape, *field.shape[1:])

    def field(self, kind: Kind, rows: np.ndarray) -> np.ndarray:
        """The field that has these `rows` of a `kind`."""
        return self.joined(
            lambda group: kind.values(self.mesh, rows, group.rule.points, group.cells)
        )

    def tested(self, kind: Kind, field: np.ndarray) -> np.ndarray:
        """The integrals of `field` against each function of a `kind`, by cell."""
        rows = np.zeros((self.mesh.num_owned, kind.element.dim))
        for (cells, rule, _), part in self.split(field * self.weights[:, None]):
            pulled = part @ kind.maps(self.mesh, cells).swapaxes(1, 2)
            rows[cells] = np.tensordot(pulled, kind.table(rule.points), ((1, 2), (1, 2)))
        return rows

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The integral of first · second over each owned cell."""
        sums = np.zeros(self.mesh.num_owned)
        for group, part in self.split(np.einsum("pi,pi->p", first, second) * self.weights):
            sums[group.cells] = part.sum(axis=1)
        return sums

    def product(self, first: np.ndarray, second: np.ndarray) -> float:
        """The same over the domain. Collective."""
        return self.mesh.comm.allreduce(float(self.products(first, second).sum()))


class Scaling:
    """A symmetric matrix at each of some `points`: `matrices` has (cells, points or 1, entries)."""

    def __init__(self, points: Points, matrices: list[np.ndarray]) -> None:
        self._points, self.matrices = points, matrices

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """The matrices times a field."""
        result, dim = np.empty(field.shape), field.shape[1]
        parts = zip(self._points.split(field), self._points.split(result), strict=True)
        for W, ((_, given), (_, found)) in zip(self.matrices, parts, strict=True):
            if W.shape[2] == 1:
                np.multiply(W, given, out=found)
            else:
                np.einsum("...ij,...j->...i", W.reshape(*W.shape[:2], dim, dim), given, out=found)
        return result
