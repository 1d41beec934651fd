"""The XML of legacy DOLFIN: meshes, and the tags in them or in files beside them."""

import glob
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_amfem.mesh.geometry import corners_of_facets
from dolfinx_amfem.mesh.raw import BadMesh, Block, RawMesh
from dolfinx_amfem.mesh.shapes import BOXES, SIMPLICES, dimension, distinct, num_corners, row_by_row

from .choice import Choice, as_tags
from .text import Numbering, as_xml, damaged, load, numbers, unknown_cells

_REGIONS = {"_physical_region": 0, "_facet_region": 1}  # as dolfin-convert names them


def read_dolfin_xml(path: Path, content: bytes, choose: Choice, skip: tuple[bool, bool]) -> RawMesh:
    """Read a mesh and the region files beside it, with the arguments of `read_file`.

    `skip` says whether to leave out the region file of the cells, and that of the facets.
    """
    root = as_xml(content)
    if (element := next(root.iter("mesh"), None)) is None or element.find("cells") is None:
        if _collections(root):
            raise BadMesh(
                "it holds only tags. Read the mesh's file, and pass this as facets= or cells="
            )
        raise BadMesh("it is XML, but no mesh of DOLFIN. Convert it to .msh or .vtu")
    shape = element.get("celltype", "")
    if shape not in (*SIMPLICES[2:], *BOXES[2:]):
        raise unknown_cells(f"of type {shape}")
    dim, axes = dimension(shape), "xyz"[: int(element.get("dim", 3))]
    vertices = _table(element.findall("vertices")[0], "index", *axes)
    cells = _table(element.findall("cells")[0], "index", *(f"v{i}" for i in row_by_row(shape)))
    vertices, cells = (table[np.argsort(table[:, 0])] for table in (vertices, cells))
    mesh = RawMesh(vertices[:, 1:])
    mesh.add(shape, Numbering(vertices[:, 0])(cells[:, 1:]))
    if entries := [entry.get("name") for entry in element.iterfind("data/*")]:
        mesh.notes.append(f"The data {entries} are left out. Save tags as mesh functions.")

    found = {int(tags.attrib["dim"]): tags for tags in _collections(root)}
    stem = path.name[: path.name.lower().rfind(".xml")]
    for region, codim in _REGIONS.items():
        beside = [path.with_name(stem + region + ending) for ending in (".xml", ".xml.gz")]
        for file in [file for file in beside if file.is_file() and not skip[codim]][:1]:
            try:
                mesh.blocks += read_dolfin_tags(load(file), mesh).blocks
            except BadMesh as error:
                raise BadMesh(f"for {file.name} beside it, {error}") from error
            found.pop(dim - codim, None)
    for tags in found.values():
        _add_tags(mesh, mesh.blocks[0], tags)
    if not skip[0] and not any(block.dim == dim and block.tags.count() for block in mesh.blocks):
        arrays = _cell_functions(path, stem, dim, len(cells))
        if arrays:
            chosen = choose.tags(arrays, mesh.notes)
            mesh.add(shape, mesh.blocks[0].nodes, chosen[1] if chosen else None, arrays)
    return mesh


def _cell_functions(path: Path, stem: str, dim: int, count: int) -> dict[str, np.ndarray]:
    """The cell arrays that meshio writes beside a mesh, each as STEM_NAME.xml."""
    arrays = {}
    for file in sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml")):
        with file.open("rb") as stream:
            start = re.search(rb"<mesh_function [^>]*", stream.read(1024))
        # For triangles off the plane z = 0, meshio states the dimension 3.
        if start and b'size="%d"' % count in start[0] and re.search(b'dim="[%d3]"' % dim, start[0]):
            table = _table(_collections(as_xml(load(file)))[0], "index", "value")
            values = table[np.argsort(table[:, 0]), 1]
            is_integer = b'int"' in start[0] or b'size_t"' in start[0]
            arrays[file.stem[len(stem) + 1 :]] = values.astype(np.int64) if is_integer else values
    return arrays


def read_dolfin_tags(content: bytes, mesh: RawMesh) -> RawMesh:
    """Read a mesh function or a value collection, which numbers the cells as the mesh does."""
    tags, cells = RawMesh(mesh.points), mesh.blocks[0]
    if cells.dim != mesh.dim:
        raise BadMesh("it numbers the cells of a DOLFIN mesh. Read the mesh from its .xml file")
    for collection in _collections(as_xml(content)):
        _add_tags(tags, cells, collection)
    return tags


def _collections(root: Element) -> list[Element]:
    kinds = ("mesh_value_collection", "mesh_function", "meshfunction")
    in_data = set(root.iterfind(".//data//*"))
    return [e for kind in kinds for e in root.iter(kind) if "dim" in e.attrib and e not in in_data]


def _table(parent: Element, *names: str) -> np.ndarray:
    if len(parent) != int(parent.get("size", len(parent))):
        raise damaged(f"its <{parent.tag}> has not the size it declares")
    text = " ".join([child.attrib[name] for child in parent for name in names])
    text = re.sub(r"np\.\w+\(|\)", "", text)  # meshio with NumPy 2 writes np.int64(8)
    return numbers(text.replace("true", "1").replace("false", "0")).reshape(-1, len(names))


def _add_tags(mesh: RawMesh, block: Block, collection: Element) -> None:
    cells, dim = block.nodes[:, : num_corners(block.shape)], int(collection.attrib["dim"])
    codim = block.dim - dim
    if block.shape in SIMPLICES:
        cells = np.sort(cells, axis=1)  # DOLFIN's order of corners
    elif codim == 1 and len(collection):
        mesh.notes.append(
            f"Its facet tags are left out: DOLFIN's releases differ in how they number the facets "
            f"of a {block.shape}. Save the tags as XDMF, or use Domain.tag_boundary."
        )
        return
    if codim not in (0, 1):
        if len(collection):
            mesh.notes.append(
                f"The tags of dimension {dim} are left out: only cells and facets have any."
            )
        return
    parts = cells[:, corners_of_facets(dim + 1)] if codim else cells[:, None]
    if collection.tag == "mesh_value_collection":
        table = _table(collection, "cell_index", "local_entity", "value")
        cell, local = table[:, :2].astype(np.int64).T
        if not ((cell >= 0) & (cell < len(cells)) & (local >= 0) & (local < parts.shape[1])).all():
            raise BadMesh("the tags are for another mesh. Write both files from the same one")
        rows = parts[cell, local]
    else:
        table = _table(collection, "index", "value")
        table = table[np.argsort(table[:, 0])]
        rows = _numbered_facets(parts, table[:, -1]) if codim else cells
        _check_count(len(rows), len(table))
    if (table[:, -1] % 1 != 0).any():
        raise BadMesh("its mesh function has real values, not tags. Save one of type size_t")
    none = 0 if codim and _is_zero_the_default(parts, rows, table[:, -1]) else None
    mesh.add(SIMPLICES[dim] if codim else block.shape, rows, as_tags(table[:, -1], none))


def _is_zero_the_default(facets: np.ndarray, listed: np.ndarray, values: np.ndarray) -> bool:
    """Whether all facets are listed, and interior ones have 0. Otherwise 0 is a tag like any."""
    rows = facets.reshape(-1, facets.shape[2])
    first, kind = distinct(np.concatenate([rows, listed]))
    is_interior, of_listed = np.bincount(kind[: len(rows)]) > 1, kind[len(rows) :]
    return len(np.unique(of_listed)) == len(first) and is_interior[of_listed[values == 0]].any()


def _check_count(entities: int, values: int) -> None:
    if entities != values:
        raise BadMesh(
            f"there are {values} tags for {entities} entities. Write both files from the same mesh"
        )


def _numbered_facets(facets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The facets in the order of their values, which the file does not state.

    DOLFIN has numbered them by their vertices, and in earlier releases as the cells meet them.
    Under the wrong order the tagged ones lie scattered through the interior.
    """
    rows = facets.reshape(-1, facets.shape[2])
    ranked, first, counts = np.unique(rows, axis=0, return_index=True, return_counts=True)
    _check_count(len(ranked), len(values))
    kinds, kind, sizes = np.unique(values, return_inverse=True, return_counts=True)
    tagged = np.flatnonzero(kind != sizes.argmax())

    def scatter(order: np.ndarray) -> int:
        touched = ranked[order[tagged]] * len(kinds) + kind[tagged, None]
        return len(np.unique(touched)) + int((counts[order[tagged]] > 1).sum())

    as_met = np.argsort(first)
    return ranked[as_met] if scatter(as_met) < 0.8 * scatter(np.arange(len(ranked))) else ranked
