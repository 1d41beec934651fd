"""A domain as plain arrays, which hold no communicator."""

import weakref
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap

from dolfinx_amfem.core.compat import assemble_mesh, index_map
from dolfinx_amfem.core.parallel import anywhere

from .build import coordinate_element, laid_open
from .domain import Domain, domain_of, state_of
from .ordered import OrderedMesh
from .state import Host, State


def survivor(comm: MPI.Intracomm, reference: weakref.ref) -> Any:
    """The object, if every rank still has it; otherwise None. Collective."""
    found = reference()
    return None if anywhere(comm, found is None) else found


class StoredDomain:
    """Enough to make a domain again. What somebody else has kept alive is used as it is."""

    def __init__(self, domain: Domain, comm: MPI.Intracomm) -> None:
        state, mesh = state_of(domain), state_of(domain).mesh
        self.comm = comm
        self._domain, self._mesh = weakref.ref(domain), weakref.ref(mesh.mesh)
        self._host = (weakref.ref(state.host.mesh), state.host.corners) if state.host else None
        self._rest: dict[str, Any] = {**vars(state), "mesh": None, "host": None}
        if state.bend:  # its cells are views of the mesh
            self._rest["bend"] = replace(state.bend, straight=state.bend.patches.simplices)
        self._cells, self._x = mesh.cells.copy(), mesh.x.copy()
        self._maps = _layout(mesh.vertex_map), _layout(mesh.cell_map)
        self._original = np.array(mesh.mesh.topology.original_cell_index)
        self._arguments = mesh.shared, mesh.neighbours, self._x, mesh.periods
        self._images = mesh.images(slice(None))

    def restore(self) -> Domain:
        """The domain. Collective."""
        comm = self.comm
        if (domain := survivor(comm, self._domain)) is not None:
            return domain
        if (mesh := survivor(comm, self._mesh)) is None:
            vertex_map, cell_map = (index_map(comm, *layout) for layout in self._maps)
            element = coordinate_element(self._cells.shape[1] - 1)
            mesh = assemble_mesh(
                comm, element, self._cells, self._x, vertex_map, cell_map, self._original
            )
            mesh = laid_open(mesh, self._images) if self._images else mesh
            self._mesh = weakref.ref(mesh)
            self._rest["lineage"] = self._rest["lineage"].with_twin(mesh)
        members: dict[str, Any] = self._rest | {"mesh": OrderedMesh(mesh, *self._arguments)}
        if bend := members["bend"]:
            members["bend"] = replace(bend, straight=members["mesh"].geometry)
        if self._host and (given := survivor(comm, self._host[0])) is not None:
            members["host"] = Host(given, self._host[1])
        domain = domain_of(State(**members))
        self._domain, state = weakref.ref(domain), state_of(domain)
        if state.host:  # a bent domain may have made a new one
            self._host = weakref.ref(state.host.mesh), state.host.corners
            self._rest["lineage"] = state.lineage
        return domain


def _layout(indices: IndexMap) -> tuple[int, np.ndarray, np.ndarray]:
    return indices.size_local, np.array(indices.ghosts), np.array(indices.owners)
