"""The grounds as NGSolve's meshes and coefficients, and Dörfler's marking on them."""

import ngsolve as ng
import numpy as np
from grounds import Ground
from netgen import meshing


def ground_mesh(ground: Ground) -> ng.Mesh:
    dim, (points, cells) = len(ground.axes), ground.simplices()
    is_mirrored = (np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0) == (dim == 3)
    cells[is_mirrored, :2] = cells[is_mirrored, 1::-1]
    facets = np.concatenate([np.delete(np.sort(cells), i, axis=1) for i in range(dim + 1)])
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    facets = facets[counts == 1]
    inlet, outlet = (part(points[facets].mean(axis=1).T) for part in ground[1:3])
    m = meshing.Mesh(dim=dim)
    m.AddPoints(points)
    m.AddElements(dim=dim, index=m.AddRegion("ground", dim=dim), data=cells.astype(np.int32))
    for name, chosen in {"inlet": inlet, "outlet": outlet, "wall": ~inlet & ~outlet}.items():
        index = m.AddRegion(name, dim=dim - 1)
        m.AddElements(dim=dim - 1, index=index, data=facets[chosen].astype(np.int32))
    return ng.Mesh(m)


def elements(m: ng.Mesh) -> np.ndarray:
    return (m.ngmesh.Elements2D() if m.dim == 2 else m.ngmesh.Elements3D()).NumPy()


def permeabilities(ground: Ground, m: ng.Mesh) -> np.ndarray:
    """The diagonal of K, with a column for each cell."""
    corners = m.ngmesh.Coordinates()[elements(m)["nodes"][:, : m.dim + 1] - 1]
    return ground.permeability(corners.mean(axis=1).T)


def diagonal_matrix(m: ng.Mesh, rows: np.ndarray) -> ng.CF:
    functions = [ng.GridFunction(ng.L2(m, order=0)) for _ in rows]
    for function, values in zip(functions, rows, strict=True):
        function.vec.FV().NumPy()[:] = values
    entries = tuple(functions[i] if i == j else 0 for i in range(m.dim) for j in range(m.dim))
    return ng.CF(entries, dims=(m.dim, m.dim))


def refine(m: ng.Mesh, squares: np.ndarray, share: float) -> None:
    """Refine the fewest cells that hold this share of the squared indicators."""
    ranked = np.sort(squares)[::-1]
    sums = np.cumsum(ranked)
    elements(m)["refine"] = squares >= ranked[np.searchsorted(sums, share * sums[-1])]
    m.Refine()
