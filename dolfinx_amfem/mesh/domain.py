"""A mesh with its tags, and what refinement must remember."""

import math
import warnings
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_amfem.core.communicators import comm_of
from dolfinx_amfem.core.parallel import anywhere, collective

from . import grid, sources
from .adopt import adopt_arrays, adopt_mesh
from .adopt_boxes import adopt_boxes, needs_splitting
from .bend_host import checksum
from .bend_tags import bend_onto
from .clean import clean
from .cut import cut_along
from .fields import Fields
from .geometry import facet_entries, format_point
from .glue import glue
from .locators import Locator, locate
from .meshtags import as_meshtags
from .raw import BadMesh, RawMesh
from .seams import describe_seams
from .state import Projection, State
from .tags import Tag

# The meshes made here. They were checked when they came in, and any slit in them is meant.
_OUR_MESHES: weakref.WeakSet[Mesh] = weakref.WeakSet()


class Domain:
    """An immutable mesh of triangles or tetrahedra with tagged cells and facets.

    Args:
        mesh: A mesh of any ghost mode. Each rank keeps its cells, in their order. Or the
            `MeshData` of `dolfinx.io.gmsh`, which brings its tags and names. Cells of other
            shapes are split into simplices.
        cell_tags: The materials.
        facet_tags: The parts of the boundary, and any interior facets of interest.
        cell_names: A number of `cell_tags` for each name, or Gmsh's `physical_groups`.
        facet_names: A number of `facet_tags` for each name, or Gmsh's `physical_groups`.
    """

    _state: State
    _checksum: int
    _cell_tags: MeshTags | None
    _facet_tags: MeshTags | None
    _spaces: dict[Any, fem.FunctionSpace]
    _fields: Fields

    def __init__(
        self,
        mesh: Mesh | MeshData,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        *,
        cell_names: Mapping[str, int | tuple[int, int]] | None = None,
        facet_names: Mapping[str, int | tuple[int, int]] | None = None,
    ) -> None:
        if isinstance(mesh, MeshData):
            cell_tags, facet_tags = cell_tags or mesh.cell_tags, facet_tags or mesh.facet_tags
            cell_names = cell_names or mesh.physical_groups
            facet_names = facet_names or mesh.physical_groups
            mesh = mesh.mesh
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"Expected a dolfinx.mesh.Mesh, not {type(mesh).__name__}. For a file, use "
                "read_domain."
            )
        adopt = adopt_boxes if needs_splitting(mesh) else adopt_mesh
        self._hold(adopt(mesh, cell_tags, facet_tags, cell_names, facet_names))
        if mesh not in _OUR_MESHES and (note := describe_seams(self._state.mesh)):
            warnings.warn(note, stacklevel=2)

    @classmethod
    def from_arrays(
        cls,
        points: npt.ArrayLike | None,
        cells: npt.ArrayLike | None,
        cell_tags: npt.ArrayLike | None = None,
        facets: npt.ArrayLike | None = None,
        facet_tags: npt.ArrayLike | None = None,
        *,
        cell_names: Mapping[str, int] | None = None,
        facet_names: Mapping[str, int] | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> Self:
        """Distribute the mesh that rank 0 gives. What the other ranks give is ignored.

        Args:
            points: A row of two or three coordinates for each point.
            cells: A row of point indices, counted from 0, for each triangle, quadrilateral,
                tetrahedron, pyramid, prism or hexahedron. The corners go round the bottom, then
                round the top. Four of them in space are a tetrahedron. Rows may differ in length.
            cell_tags: An integer for each cell.
            facets: A row of point indices for each facet that has a tag.
            facet_tags: An integer for each of `facets`.
            cell_names: A number of `cell_tags` for each name.
            facet_names: A number of `facet_tags` for each name.
            comm: The ranks that share the mesh.
        """
        given = points, cells, cell_tags, facets, facet_tags, cell_names, facet_names
        return cls._of(adopt_raw(comm, lambda: sources.from_arrays(*given), "The given mesh"))

    @classmethod
    def from_grid(
        cls,
        *axes: npt.ArrayLike,
        active: npt.ArrayLike | None = None,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        **fields: npt.ArrayLike,
    ) -> Self:
        """Split and distribute the tensor grid that rank 0 gives.

        Its sides are tagged "xmin", "xmax", "ymin" and so on. Faces towards inactive blocks have
        no tag.

        Args:
            *axes: For x, y and perhaps z, the n + 1 coordinates of the planes around n blocks.
            active: For each block [i, j(, k)], whether it belongs to the domain.
            comm: The ranks that share the mesh.
            **fields: Arrays with a number, vector or matrix for each block, for `domain.fields`.
        """
        state = adopt_raw(comm, lambda: grid.from_grid(axes, active, fields), "The grid")
        frame = np.array([np.ptp(np.asarray(axis, float)) for axis in axes if comm.rank == 0])
        return cls._of(replace(state, frame=comm.bcast(frame)))

    @classmethod
    def from_gmsh(
        cls,
        model: Any,
        comm: MPI.Intracomm = MPI.COMM_WORLD,
        *,
        corners_only: bool = False,
        curved: bool | None = None,
    ) -> Self:
        """Distribute the mesh of a Gmsh model on rank 0, with its physical groups as tags.

        Args:
            model: `gmsh.model`, after `gmsh.model.mesh.generate`. Only rank 0 needs one.
            comm: The ranks that share the mesh.
            corners_only: Keep only the corners of cells of higher order, which makes them straight.
            curved: Whether to bend the cells onto the model's curves and surfaces. If it is not
                given they are not bent, and a model with curved ones gets a warning.
        """
        return cls._of(
            adopt_raw(
                comm, lambda: sources.from_gmsh(model, curved), "The Gmsh model", corners_only
            )
        )

    @classmethod
    def _of(cls, state: State) -> Self:
        domain = cls.__new__(cls)
        domain._hold(state)
        return domain

    def _hold(self, state: State) -> None:
        vars(self).update(_state=(state := state.hosted()), _spaces={})
        _OUR_MESHES.add(state.mesh.mesh)
        if state.bend:
            _OUR_MESHES.add(self.mesh)
        # Made now because this communicates, which reading an attribute must not.
        vars(self).update(
            _cell_tags=as_meshtags(state, state.cell_tags),
            _facet_tags=as_meshtags(state, state.facet_tags),
            _checksum=checksum(self.mesh),
            _fields=Fields(self.mesh, state.origins, state.fields),
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Domain is immutable. Its methods return a new one.")

    def __repr__(self) -> str:
        state = self._state
        text = f"{state.mesh.cell_map.size_global:,} cells in {state.mesh.dim}D"
        for tags in (state.cell_tags, state.facet_tags):
            if tags.numbers:
                text += f"; {tags.kind} tags {', '.join(map(tags.describe, tags.numbers))}"
        if periods := state.mesh.periods:
            text += (
                f"; periods {', '.join(map(format_point, periods.vectors[:, : state.mesh.dim]))}"
            )
        if state.fields:
            text += f"; fields {', '.join(map(repr, state.fields))}"
        return f"<Domain: {text}>"

    @property
    def mesh(self) -> Mesh:
        """The mesh, with ghosts: the given one, unless that was split, flattened or had none.

        After `bend` its cells are curved. After `make_periodic` its function spaces are periodic.
        """
        return (self._state.host or self._state.mesh).mesh

    @property
    def geometry_error(self) -> float:
        """The largest distance found between the mapped and the true surface.

        It is zero for a mesh that is its own domain, and NaN under `curve_boundary`.
        """
        if self._state.projections:
            return math.nan
        return self._state.bend.error if self._state.bend else 0.0

    @property
    def cell_tags(self) -> MeshTags | None:
        """The tags of the owned and ghost cells; None if there are none."""
        return self._connected(self._cell_tags)

    @property
    def facet_tags(self) -> MeshTags | None:
        """The tags of the owned and ghost facets; None if there are none."""
        return self._connected(self._facet_tags)

    @property
    def cell_names(self) -> Mapping[str, int]:
        """The number of each named cell tag."""
        return MappingProxyType(self._state.cell_tags.names)

    @property
    def facet_names(self) -> Mapping[str, int]:
        """The number of each named facet tag."""
        return MappingProxyType(self._state.facet_tags.names)

    @property
    def parent_cell(self) -> np.ndarray | None:
        """After `refine`, the local index of the parent of each owned cell; otherwise None."""
        return self._state.parent_cell

    @property
    def original_cell(self) -> np.ndarray:
        """For each owned cell, the cell that it lies in as given: before any split or refinement.

        That is its place among the cells of a file or of arrays, among the active blocks of a grid,
        or its global index in a DOLFINx mesh.
        """
        return self._state.origins.copy()

    @property
    def fields(self) -> Mapping[str, fem.Function]:
        """By name, the cell arrays of the file or grid, as DG0 functions on `mesh`.

        Each domain makes its own when one is first looked up, which is collective.
        """
        return self._fields

    def tag_boundary(self, **locators: Locator) -> Self:
        """Return the domain with named parts of the boundary.

        Args:
            **locators: For each name, a function from points `x` of shape (3, n) to n booleans.
                It selects the boundary facets at all of whose vertices it is true.
        """
        return self._tag_slots(self._state.mesh.geometry.boundary, "boundary facet", locators)

    def tag_facets(self, **locators: Locator) -> Self:
        """Return the domain with named groups of facets, inside it or on its boundary.

        Args:
            **locators: For each name, a function from points `x` of shape (3, n) to n booleans.
                It selects the facets at all of whose vertices it is true.
        """
        return self._tag_slots(np.arange(self._state.mesh.cells.size), "facet", locators)

    def tag_cells(self, **locators: Locator) -> Self:
        """Return the domain with named groups of cells.

        Args:
            **locators: For each name, a function from points `x` of shape (3, n) to n booleans.
                It selects the cells at whose midpoint it is true.
        """
        mesh, tags = self._state.mesh, self._state.cell_tags
        midpoints = mesh.geometry.midpoints(slice(mesh.num_owned))
        if bend := self._state.bend:
            centre = np.full((1, mesh.dim), 1 / (mesh.dim + 1))
            midpoints[:, : mesh.dim] += bend.displacements(slice(mesh.num_owned), centre)[:, 0]
        for name, locator in locators.items():
            members = mesh.with_ghosts(locate(mesh.comm, name, locator, midpoints))
            if not anywhere(mesh.comm, members):
                raise ValueError(
                    f"The locator of {name!r} selects no cell. It must be true at a midpoint."
                )
            tags = tags.with_group(mesh.comm, name, members)
        return self._of(replace(self._state, cell_tags=tags))

    def bend(
        self, projections: Mapping[Tag, Projection] | None = None, /, **named: Projection
    ) -> Self:
        """Return the domain with curved cells, whose tagged facets lie on their true surfaces.

        One polynomial map is fixed now, so refinement stays nested and bounds stay guaranteed.

        Args:
            projections: For each facet tag, a function that takes points `x` of shape (3, n) to
                nearby points of the true boundary or interface.
            **named: More of these, by name.
        """
        given = self._checked(projections or {}, named)
        state, notes = bend_onto(state_of(as_domain(self)), given)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return self._of(state)

    def curve_boundary(
        self, projections: Mapping[Tag, Projection] | None = None, /, **named: Projection
    ) -> Self:
        """Return the domain with true boundaries, which new vertices will follow. See `bend` too.

        Args:
            projections: For each facet tag, a function that takes points `x` of shape (3, n) to
                nearby points of the true boundary.
            **named: More of these, by name.
        """
        given = self._checked(dict(self._state.projections), projections or {}, named)
        if self._state.bend:
            raise ValueError("The cells are curved already. Give further projections to bend.")
        return self._of(replace(self._state, projections=tuple(given.items())))

    def cut(self, *tags: Tag) -> Self:
        """Return the domain slit along interior facets. Both sides become boundary with their tag.

        A slit may end inside the domain, cross another or part the domain. Where it is too coarse
        to open, as a single edge between two tips is, the cells at it are bisected first.

        Args:
            *tags: The facet tags to cut along, by name or number.
        """
        return self._of(cut_along(state_of(as_domain(self)), tags))

    def make_periodic(self, *periods: npt.ArrayLike) -> Self:
        """Return the domain as one cell of a periodic medium, with its opposite sides glued.

        The glued facets become interior, with the tags of both sides. The rest of the boundary
        takes conditions as before. Edges that span nearly half a period or more are split first.

        Args:
            *periods: A vector for each periodic direction, from one side to the opposite one.
        """
        return self._of(glue(state_of(as_domain(self)), periods))

    def _checked(self, *projections: Mapping[Any, Projection]) -> dict[Tag, Projection]:
        if self._state.mesh.periods:
            raise ValueError("A periodic domain cannot be curved. Call bend before make_periodic.")
        given = {tag: projection for some in projections for tag, projection in some.items()}
        for tag, projection in given.items():
            self._state.facet_tags.select(tag)
            if not callable(projection):
                raise TypeError(f"The projection for {tag!r} must be a function of points x.")
        return given

    def _tag_slots(self, slots: np.ndarray, what: str, locators: Mapping[str, Locator]) -> Self:
        mesh, tags = self._state.mesh, self._state.facet_tags
        nodes, x = facet_entries(mesh.geometry.nodes, slots), mesh.geometry.x
        is_used = np.zeros(len(x), bool)
        is_used[nodes] = True
        if bend := self._state.bend:
            x = x.copy()
            x[mesh.geometry.nodes[bend.is_bent]] = bend.through(bend.is_bent, np.eye(mesh.dim + 1))
        for name, locator in locators.items():
            found, members = np.zeros(len(x), bool), np.zeros(mesh.cells.size, bool)
            found[is_used] = locate(mesh.comm, name, locator, x[is_used])
            members[slots] = found[nodes].all(axis=1)
            if mesh.periods:  # either image of a facet will do
                members = mesh.on_both_sides(members).any(axis=2)
            if not anywhere(mesh.comm, members):
                raise ValueError(
                    f"The locator of {name!r} selects no {what}. It must be true at all "
                    "vertices of a facet; compare coordinates with numpy.isclose."
                )
            tags = tags.with_group(mesh.comm, name, members.reshape(mesh.cells.shape))
        return self._of(replace(self._state, facet_tags=tags))

    def _connected(self, tags: MeshTags | None) -> MeshTags | None:
        """DOLFINx needs the cells at tagged entities. Finding them does not communicate."""
        if tags is not None:
            self.mesh.topology.create_connectivity(tags.dim, self.mesh.topology.dim)
        return tags


# The inner interface: these three functions are the package's only way beneath a `Domain`.


def state_of(domain: Domain) -> State:
    """The ordered mesh of a domain, its tags as arrays, and its past."""
    return domain._state


def domain_of(state: State) -> Domain:
    """The domain of a state that the package has made, so that it needs no checks. Collective."""
    return Domain._of(state)


def space_of(domain: Domain, element: Any) -> fem.FunctionSpace:
    """The space of an element on `domain.mesh`, built once. Collective."""
    if element not in domain._spaces:
        domain._spaces[element] = fem.functionspace(domain.mesh, element)
    return domain._spaces[element]


def adopt_raw(
    comm: MPI.Intracomm, make: Callable[[], RawMesh], subject: str, corners_only: bool = False
) -> State:
    """Check and distribute the mesh that rank 0 makes. Errors and warnings reach all ranks."""
    arrays, notes, is_from_gmsh = None, [], False
    with collective(comm):
        if comm.rank == 0:
            try:
                raw = make()
                notes, is_from_gmsh = raw.notes, raw.is_from_gmsh
                arrays = clean(raw, corners_only)
            except BadMesh as error:
                message = " ".join([f"{subject} cannot be used: {error}.", *notes])
                raise ValueError(message) from error
    state = adopt_arrays(comm, arrays)
    notes, is_from_gmsh = comm.bcast((notes, is_from_gmsh))
    for note in filter(None, [*dict.fromkeys(notes), describe_seams(state.mesh, is_from_gmsh)]):
        warnings.warn(f"{subject}: {note}", stacklevel=3)
    return state


def as_domain(domain: Domain | Mesh) -> Domain:
    """Accept a bare mesh for a domain. Collective."""
    if not isinstance(domain, Domain):
        return Domain(domain)
    if anywhere(comm_of(domain.mesh), checksum(domain.mesh) != domain._checksum):
        raise ValueError("The mesh has moved since its Domain was made. Make a new Domain from it.")
    return domain
