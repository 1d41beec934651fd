"""Continuous Lagrange functions as plain arrays, and their values on the boundary."""

import numpy as np
from dolfinx import fem, la

from dolfinx_amfem.core.parallel import global_indices
from dolfinx_amfem.fem.reference import element
from dolfinx_amfem.fem.splitting import localised
from dolfinx_amfem.problems.poisson.fans import parted
from dolfinx_amfem.problems.poisson.layer_energy import nodes_on_facets
from dolfinx_amfem.problems.poisson.system import System


class Lagrange:
    """Continuous Lagrange functions on the ordered mesh, as arrays with ghosts.

    Attributes:
        in_layers: The functions jump across layers. For each owned slot of those, the coefficients
            of a row t of layer_energy.py.
    """

    def __init__(self, system: System, degree: int) -> None:
        self.mesh, self._slots = mesh, _ = system.mesh, system.slots
        self.element, self.facet_element = (
            element("Lagrange", mesh.dim - i, degree) for i in (0, 1)
        )
        dofmap = fem.functionspace(mesh.mesh, self.element).dofmap
        self.index_map, self.all_dofs = dofmap.index_map, dofmap.list
        self.in_layers = np.empty((0, 0), np.int32)
        if system.layers:
            nodes = global_indices(self.index_map)[self.all_dofs]
            found = parted(system, system.layers, degree, self.index_map.size_local, nodes)
            self.index_map, (self.all_dofs, self.in_layers) = localised(mesh.comm, *found)
        self.dofs, self.owned = self.all_dofs[: mesh.num_owned], self.index_map.size_local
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

    def extend(self, values: np.ndarray, drops: np.ndarray, is_free: np.ndarray) -> None:
        """Set the free coefficients within layers to the mean of the sides, less a drop by slot."""
        size = self.facet_element.dim
        sides, inner = values[self.in_layers[:, :size]] - drops[:, None], self.in_layers[:, size:]
        on_ridges = nodes_on_facets(self.mesh.dim - 1, self.element.degree).ravel()
        sums = self.add_up(inner, np.hstack([sides, sides[:, on_ridges]]))
        counts = self.add_up(inner, np.ones(1))
        np.divide(sums, counts, out=values, where=is_free & (counts > 0))

    def on_facets(self, rows: np.ndarray) -> np.ndarray:
        """The coefficients at the nodes of `facet_element` on some boundary facets."""
        nodes = nodes_on_facets(self.mesh.dim, self.element.degree)
        cells, facets = np.divmod(self._slots[rows], self.mesh.dim + 1)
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
