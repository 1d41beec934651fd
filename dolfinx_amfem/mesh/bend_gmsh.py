"""The curves and surfaces of a Gmsh model, as projections."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from .bend_fit import Surface
from .shapes import num_corners

_STEPS = 40


def curved_entities(model: Any, dim: int) -> list[tuple[int, int]]:
    """The curves that are not straight and the surfaces that are not flat, of a meshed model."""
    meshed = {source for source, _ in _elements(model, dim)}
    return [entity for entity in sorted(meshed) if _is_curved(model, *entity)]


def cad_surfaces(model: Any, dim: int) -> list[Surface]:
    """The curved entities with their edges and faces. Nodes count in the order of `getNodes`."""
    numbers, curved = model.mesh.getNodes()[0], curved_entities(model, dim)
    order = np.argsort(numbers)
    ranked = numbers[order]
    elements = [(of, order[np.searchsorted(ranked, rows)]) for of, rows in _elements(model, dim)]
    lines = [np.empty((0, 2), int), *(rows for of, rows in elements if of[0] == 1)]
    on_curves = np.unique(np.sort(np.concatenate(lines)) @ [len(numbers), 1])
    surfaces = []
    for entity, rows in (element for element in elements if element[0] in curved):
        # A quadrilateral will be split along one of its diagonals, so both are listed.
        parts = [rows[:0, :1], _among(rows, 2), _among(rows, 3)]
        if entity[0] == 2:  # its edges on a curve follow that curve
            parts[1] = parts[1][~np.isin(np.sort(parts[1]) @ [len(numbers), 1], on_curves)]
        name = f"Gmsh's {('curve', 'surface')[entity[0] - 1]} {entity[1]}"
        surfaces.append(Surface(name, _projection(model, *entity, len(rows)), parts))
    return surfaces


def _among(rows: np.ndarray, size: int) -> np.ndarray:
    chosen = np.array([*combinations(range(rows.shape[1]), size)], int)
    return rows[:, chosen].reshape(-1, size)


def _elements(model: Any, dim: int) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """The corners of the elements below dimension `dim`, with the CAD entity that they mesh."""
    for entity in model.getEntities():
        parent = tuple(model.getParent(*entity))  # of a partition
        if 0 < entity[0] < dim and parent[0] <= entity[0]:
            for kind, _, nodes in zip(*model.mesh.getElements(*entity), strict=True):
                name, _, _, size, *_ = model.mesh.getElementProperties(kind)
                corners = nodes.reshape(-1, size)[:, : num_corners(name.split()[0].lower())]
                yield parent if parent[0] == entity[0] else entity, corners


def _is_curved(model: Any, dim: int, tag: int) -> bool:
    kind = model.getType(dim, tag)
    if kind in ("Line", "Plane") or kind.startswith(("Discrete", "Boundary layer")):
        return False
    x = _grid(model, dim, tag, 24)[1]
    extents = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    return extents[dim] > 1e-12 * extents[0] + 100 * np.spacing(np.abs(x).max())


def _grid(model: Any, dim: int, tag: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters and their points, `count` along each axis. They keep off seams and poles."""
    low, high = model.getParametrizationBounds(dim, tag)
    where = low + (high - low) * (np.indices([count] * dim).reshape(dim, -1).T + 0.5) / count
    return where, np.reshape(model.getValue(dim, tag, where.ravel()), (-1, 3))


def _projection(model: Any, dim: int, tag: int, count: int) -> Callable[[np.ndarray], np.ndarray]:
    """The nearest points of an entity with so many elements, by Gauss and Newton's method.

    It starts from the nearest sample. `getClosestPoint` is asked only of OpenCASCADE's surfaces:
    for curves it gives no parameters, and the built-in kernel takes long to find two digits.
    """
    low, high = model.getParametrizationBounds(dim, tag)
    parameters, samples = _grid(model, dim, tag, 24 + int(4 * count ** (1 / dim)))
    tree = scipy.spatial.KDTree(samples)

    def project(x: np.ndarray) -> np.ndarray:
        distances, nearest = tree.query(x)
        where, found = parameters[nearest], samples[nearest]
        if dim == 2 and model.getType(dim, tag) != "Surface":
            with suppress(Exception):  # Gmsh raises nothing more specific
                answer = model.getClosestPoint(dim, tag, x.ravel())
                points, given = np.reshape(answer[0], x.shape), np.reshape(answer[1], where.shape)
                better = np.linalg.norm(points - x, axis=1) < distances
                where[better], found[better] = given[better], points[better]
        active, before = np.arange(len(x)), np.full(len(x), np.inf)
        for _ in range(_STEPS):
            T = np.reshape(model.getDerivative(dim, tag, where[active].ravel()), (-1, dim, 3))
            gaps, metric = (x - found)[active, :, None], T @ T.transpose(0, 2, 1)
            metric = metric * (1 + 1e-12 * np.eye(dim)) + 1e-100 * np.eye(dim)  # for poles
            steps = np.linalg.solve(metric, T @ gaps)[..., 0]
            slides = np.linalg.norm(steps[:, None] @ T, axis=(1, 2))
            has_stalled = (slides > before / 2) & (
                slides < 1e-5 * np.linalg.norm(gaps, axis=(1, 2))
            )
            goes_on = (slides > 4 * np.spacing(np.abs(x).max())) & ~has_stalled
            if not (active := active[goes_on]).size:
                break
            where[active], before = (
                np.clip(where[active] + steps[goes_on], low, high),
                slides[goes_on],
            )
            found[active] = np.reshape(model.getValue(dim, tag, where[active].ravel()), (-1, 3))
        return found

    return project
