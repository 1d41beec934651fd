"""Tell the format of a file, and pass it to its reader or refuse it by name."""

import re
from pathlib import Path

from dolfinx_amfem.mesh.raw import BadMesh, RawMesh

from .abaqus import read_abaqus
from .choice import Choice
from .exodus import read_exodus
from .gmsh import read_gmsh
from .med import read_med
from .medit import read_medit
from .netgen import read_netgen
from .other_formats import meshio_format, read_with_meshio
from .su2 import read_su2
from .tetgen import read_tetgen
from .vtu import read_vtu
from .xdmf import read_xdmf

_XML = rb"\s*(<[?!][^>]*>\s*)*"
_BEGINNINGS = {
    "gmsh": rb"\s*\$(MeshFormat|Comments)",
    "xdmf": _XML + rb"<Xdmf",
    "vtu": _XML + rb"<VTKFile",
    "dolfin": _XML + rb"<dolfin",
    "exodus": rb"CDF[\x01\x02\x05]",
}
_ENDINGS = {
    "xdmf": ".xdmf .xmf",
    "vtu": ".vtu .pvtu .vti .pvti .vtr .pvtr .vts .pvts",
    "dolfin": ".xml",
    "abaqus": ".inp",
    "med": ".med .rmed .mmed",
    "exodus": ".exo .e .ex2 .exii .g .gen",
    "netgen": ".vol",
    "medit": ".mesh",
    "su2": ".su2",
    "tetgen": ".node .ele",
}

_BY_GMSH = "Convert it with `gmsh FILE -save -format msh41 -o NEW.msh`"
_BY_PARAVIEW = "Open it in ParaView, apply Merge Blocks and save as .vtu"
_REFUSED_BEGINNINGS = {
    rb"\s*\$NOD\s": f"it has Gmsh's format 1. {_BY_GMSH}",
    rb"\s*MFEM ": "it is a mesh of MFEM. Save it as .vtu, with Mesh::PrintVTU or mesh-explorer",
    rb"PK\x03\x04": "it is a ZIP archive. Unpack it",
    rb"version https://git-lfs": "it is a pointer of Git LFS. Fetch the mesh with `git lfs pull`",
    rb"(?i)\s*<(!doctype )?html": "it is a web page. Download the raw file",
}
_REFUSED_MSH = {
    rb"\s*\(\d": f"it is a mesh of Fluent, not of Gmsh. {_BY_PARAVIEW}",
    rb"\s*\d+\s+\d+\s+\d+\s": 'it is a mesh of FreeFEM, not of Gmsh. Use savemesh(Th, "NEW.mesh")',
}
_REFUSED_ENDINGS = {
    ".msh .geo": "it does not begin with $MeshFormat, as Gmsh's meshes do. A script is never run: "
    "mesh it with Gmsh first, and save in format 4.1 or 2.2",
    ".unv": f"it is an I-DEAS universal file. {_BY_GMSH}",
    ".step .stp .iges .igs .brep": "it is a geometry, not a mesh. Mesh it with Gmsh first",
    ".h5 .hdf5": "it holds only the arrays of a mesh. Name the .xdmf file that goes with it",
    ".face .edge .poly": "it is one of the files of TetGen or Triangle. Name the .ele file",
    ".bp .vtkhdf .case .foam": f"it is a file for viewers. {_BY_PARAVIEW}",
}


def recognise(path: Path, content: bytes) -> str:
    """The format of a file, by how it begins or else by its ending."""
    ending, start = Path(path.name.lower().removesuffix(".gz")).suffix, content[:4096]
    for kind, pattern in _BEGINNINGS.items():
        if re.match(pattern, start):
            return kind
    for pattern, cause in (
        _REFUSED_BEGINNINGS | (_REFUSED_MSH if ending == ".msh" else {})
    ).items():
        if re.match(pattern, start):
            raise BadMesh(cause)
    for kind, endings in _ENDINGS.items():
        if ending in endings.split():
            return kind
    for endings, cause in _REFUSED_ENDINGS.items():
        if ending in endings.split():
            raise BadMesh(cause)
    if (other := meshio_format(ending)) is None:
        raise BadMesh("its format is unknown. Give it its usual ending, or convert it to .msh")
    return f"meshio:{other}"


def read_file(kind: str, path: Path, content: bytes, choose: Choice) -> RawMesh:
    """Read a file of any format but DOLFIN's, whose tags cannot be read without their mesh.

    Args:
        kind: The format, from `recognise`.
        path: The file.
        content: Its bytes, from `load`.
        choose: The user's choice of mesh and tags.
    """
    match kind:
        case "gmsh":
            return read_gmsh(content)
        case "xdmf":
            return read_xdmf(path, content, choose)
        case "vtu":
            return read_vtu(path, content, choose)
        case "abaqus":
            return read_abaqus(path, content, choose)
        case "med":
            return read_med(path, choose)
        case "exodus":
            return read_exodus(path, content)
        case "netgen":
            return read_netgen(content)
        case "medit":
            return read_medit(content)
        case "su2":
            return read_su2(content, choose)
        case "tetgen":
            return read_tetgen(path)
    return read_with_meshio(path, content, kind.removeprefix("meshio:"), choose)
