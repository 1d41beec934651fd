"""Put together a mesh that comes in pieces, or with its tags in further files."""

from collections.abc import Sequence

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh, Block, RawMesh
from dolfinx_amfem.mesh.shapes import AS_BOX, distinct


def join(pieces: Sequence[RawMesh], identities: np.ndarray | None = None) -> RawMesh:
    """One mesh, in which the pieces share their points of the same position and identity.

    Without identities, points that one piece has twice are a crack, and stay apart.
    """
    if len(pieces) == 1:
        return pieces[0]
    sizes = [len(piece.points) for piece in pieces]
    points = np.concatenate([_in_space(piece.points) for piece in pieces])
    keys = points if identities is None else np.column_stack([points, identities])
    _, first, place = np.unique(keys + 0.0, axis=0, return_index=True, return_inverse=True)
    place, merged = place.ravel(), first[place.ravel()]
    if identities is None:
        owners = np.repeat(np.arange(len(pieces)), sizes)
        pairs, counts = np.unique(place * len(pieces) + owners, return_counts=True)
        is_twice = np.isin(place, pairs[counts > 1] // len(pieces))
        merged[is_twice] = np.flatnonzero(is_twice)
    whole = RawMesh(points)
    for piece, numbers in zip(pieces, np.split(merged, np.cumsum(sizes)[:-1]), strict=True):
        whole.notes += piece.notes
        for block in piece.blocks:
            whole.blocks.append(block._replace(nodes=_renumbered(block.nodes, numbers)))
    return whole


def take_tags(mesh: RawMesh, dim: int, files: Sequence[tuple[str, RawMesh]]) -> None:
    """Replace the groups of dimension `dim` in `mesh` by those in `files`: names and contents.

    Elements that come without any tag are one group, named after their file.
    """
    kind = "cells" if dim == mesh.dim else "facets"
    own = [block for block in mesh.blocks if block.dim == dim]
    mesh.blocks = [block for block in mesh.blocks if block.dim != dim]
    mesh.names[dim], mesh.minor = {}, {group for group in mesh.minor if group[0] != dim}
    for block in own:
        mesh.add(block.shape, block.nodes, None, block.fields, block.places)
    untagged = []
    for name, other in files:
        blocks = [block for block in other.blocks if block.dim == dim and len(block.nodes)]
        if not blocks:
            raise BadMesh(f"{name} has no {kind} of it. Check which file is given as {kind}=")
        rows = _matched(_boxes(blocks), other.points, mesh, name)
        if kind == "cells":
            known = _boxes(own)
            if distinct(np.concatenate([known, rows]))[0].max() >= len(known):
                raise BadMesh(f"{name} has other cells. Write both files from the same mesh")
        parts = np.split(rows, np.cumsum([len(block.nodes) for block in blocks])[:-1])
        blocks = [_with_corners(block, part) for block, part in zip(blocks, parts, strict=True)]
        mesh.notes += other.notes
        if any(block.tags.count() for block in blocks):
            mesh.blocks += blocks
            mesh.names[dim] |= other.names.get(dim, {})
        elif other.dim > dim or other.notes:
            raise BadMesh(" ".join([f"{name} has no tags on {kind}.", *other.notes]).rstrip("."))
        else:
            untagged.append((name.removesuffix(".gz").rpartition(".")[0], blocks))
    for number, (name, blocks) in enumerate(untagged, start=mesh.free_number()):
        for block in blocks:
            mesh.add_group(name, number, block.shape, block.nodes)


def _boxes(blocks: list[Block]) -> np.ndarray:
    return np.concatenate([block.nodes[:, AS_BOX[block.shape]] for block in blocks])


def _with_corners(block: Block, boxes: np.ndarray) -> Block:
    places = np.unique(AS_BOX[block.shape], return_index=True)[1]
    return block._replace(nodes=boxes[:, places], places=None)


def _matched(rows: np.ndarray, given: np.ndarray, mesh: RawMesh, name: str) -> np.ndarray:
    """The rows as indices into the mesh's points. The two files may differ in precision."""
    from scipy.spatial import KDTree  # slow to import

    given, points = _in_space(given), _in_space(mesh.points)
    if len(given) == 0:
        return rows
    tolerance = 1e-6 * np.abs(points).max()
    if (
        given.shape == points.shape
        and np.abs(given - points).max() <= 1e-6 * np.ptp(points, 0).max()
    ):
        return rows
    used, places = np.unique(_renumbered(rows, np.arange(len(given))), return_inverse=True)
    nodes = np.unique(np.concatenate([block.nodes.ravel() for block in mesh.blocks]))
    distances, nearest = KDTree(_renumbered(nodes, points)).query(given[used], k=2)
    if (distances[:, 0] > tolerance).any():
        raise BadMesh(f"{name} has other points. Write both files from the same mesh")
    if (distances[:, 0] >= distances[:, 1] / 4).any():
        raise BadMesh(
            f"some points of {name} fit several of its own. Write both files with the same points"
        )
    return nodes[nearest[:, 0]][places].reshape(rows.shape)


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def _renumbered(nodes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(numbers):
        raise BadMesh("an element has a node that is not listed, so it is damaged")
    return numbers[nodes]
