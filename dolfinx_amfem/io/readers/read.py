"""Read a domain from a mesh file."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_amfem.mesh.domain import Domain, adopt_raw, domain_of
from dolfinx_amfem.mesh.raw import BadMesh, RawMesh

from .choice import Choice
from .dolfin_xml import read_dolfin_tags, read_dolfin_xml
from .formats import read_file, recognise
from .pieces import take_tags
from .text import load

type File = str | os.PathLike[str]


def read_domain(
    path: File,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    corners_only: bool = False,
    tags: str | Collection[str] | None = None,
    facets: File | Sequence[File] | None = None,
    cells: File | Sequence[File] | None = None,
    mesh: str | None = None,
) -> Domain:
    """Read a mesh with its tags on rank 0, and distribute it. No script is ever run.

    Args:
        path: A file of Gmsh, XDMF, DOLFIN, VTK, Abaqus, MED, Exodus or one of the other formats in
            docs/files.md.
        comm: The ranks that share the mesh.
        corners_only: Keep only the corners of cells of higher order, which makes them straight.
        tags: The arrays that hold the tags, if a file has several that could.
        facets: One or more further files, whose facet tags replace those of `path`.
        cells: The same for the cell tags.
        mesh: The name of one mesh of several in the file.
    """
    if not isinstance(mesh, str | None):
        raise TypeError(f"mesh must be the name of a mesh in the file, as a string, not {mesh!r}.")

    def read() -> RawMesh:
        choose = Choice([tags] if isinstance(tags, str) else tags, mesh)
        return _read(Path(path), _paths(cells), _paths(facets), choose)

    return domain_of(adopt_raw(comm, read, f"The mesh file {path}", corners_only))


def _paths(files: File | Sequence[File] | None) -> list[Path]:
    return [
        Path(file) for file in ([files] if isinstance(files, str | os.PathLike) else files or ())
    ]


def _read(path: Path, cells: list[Path], facets: list[Path], choose: Choice) -> RawMesh:
    with _reading(""):
        kind = recognise(path, content := load(path))
        if kind == "dolfin":
            mesh = read_dolfin_xml(path, content, choose, skip=(bool(cells), bool(facets)))
        else:
            mesh = read_file(kind, path, content, choose)
    choose.check_mesh()
    further = [[(f.name, _read_tags(f, mesh, choose)) for f in files] for files in (cells, facets)]
    for codim, files in enumerate(further):
        if files and mesh.dim >= 2:
            take_tags(mesh, mesh.dim - codim, files)
    choose.check_tags()
    return mesh


def _read_tags(path: Path, mesh: RawMesh, choose: Choice) -> RawMesh:
    with _reading(f"for its tags in {path.name}, "):
        kind = recognise(path, content := load(path))
        if kind == "dolfin":
            return read_dolfin_tags(content, mesh)
        return read_file(kind, path, content, choose)


@contextmanager
def _reading(which: str) -> Iterator[None]:
    """Turn what a reader did not foresee into a `BadMesh`. `which` names a further file."""
    try:
        with np.errstate(all="ignore"):  # numbers that are not finite are refused later
            yield
    except OSError:
        raise
    except BadMesh as error:
        raise BadMesh(f"{which}{error}") from error
    except MemoryError as error:
        raise BadMesh(
            f"{which}it needs more memory than there is. If the mesh is small, the file is damaged"
        ) from error
    except Exception as error:
        raise BadMesh(
            f"{which}it is not laid out as its format is known to be ({type(error).__name__}: "
            f"{error}). If another program opens it, save it from there as .msh or .vtu"
        ) from error
