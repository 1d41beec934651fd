"""Continuous Lagrange functions as plain arrays, and their values on the boundary."""

import numpy as np
from dolfinx import fem, la

from dolfinx_amfem.fem.reference import element, nearest_nodes, on_facet
from dolfinx_amfem.problems.poisson.system import System


class Lagrange:
    """Continuous Lagrange functions on the ordered mesh, as arrays with ghosts."""

    def __init__(self, system: System, degree: int) -> None:
        self.mesh, self._slots = mesh, _ = system.mesh, system.slots
        self.element, self.facet_element = (
            element("Lagrange", mesh.dim - i, degree) for i in (0, 1)
        )
        dofmap = fem.functionspace(mesh.mesh, self.element).dofmap
        self.index_map, self.all_dofs = dofmap.index_map, dofmap.list
        self.dofs, self.owned = dofmap.list[: mesh.num_owned], dofmap.index_map.size_local
        self._vector = la.vector(self.index_map)
        self.size = len(self._vector.array)

    def share(self, values: np.ndarray) -> np.ndarray:
        """Sum the ranks' contributions to each coefficient."""
        if self.mesh.comm.size == 1:
            return values
        self._vector.array[:] = values
        self._vector.scatter_reverse(la.InsertMode.add)
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def add_up(self, dofs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum contributions that are given with repeats."""
        values = np.broadcast_to(values, dofs.shape).ravel()
        return self.share(np.bincount(dofs.ravel(), values, self.size).astype(float, copy=False))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The Euclidean product."""
        return self.mesh.comm.allreduce(a[: self.owned] @ b[: self.owned])

    def on_facets(self, rows: np.ndarray) -> np.ndarray:
        """The coefficients at the nodes of `facet_element` on some boundary facets."""
        dim, points = self.mesh.dim, self.facet_element.basix_element.points
        wanted = np.array([on_facet(points, facet) for facet in range(dim + 1)])
        nodes = nearest_nodes(wanted, self.element.basix_element.points)
        cells, facets = np.divmod(self._slots[rows], dim + 1)
        return self.all_dofs[cells[:, None], nodes[facets]]

    def average_on(
        self, rows: np.ndarray, values: np.ndarray, weights: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which coefficients lie on some boundary facets, and the mean of the values there.

        Args:
            rows: The facets. Those of ghost cells count on their owner alone.
            values: For each of them, the values at the nodes of `facet_element`.
            weights: One for each of them, as a column.
        """
        weights = weights * self.mesh.is_owned(self._slots[rows])[:, None]
        dofs = self.on_facets(rows)
        sums = self.add_up(dofs, weights)
        return sums > 0, self.add_up(dofs, weights * values) / np.where(sums > 0, sums, 1)
