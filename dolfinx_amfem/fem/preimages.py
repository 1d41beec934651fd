"""Where in the straight mesh a point of a curved domain belongs. Nothing here communicates."""

import numpy as np
import scipy

from dolfinx_amfem.mesh.bend import Bend, exponents
from dolfinx_amfem.mesh.bend_fit import rounding
from dolfinx_amfem.mesh.refinement.curved import project
from dolfinx_amfem.mesh.state import State

from .reference import barycentric

_STEPS = 30


def in_patches(bend: Bend, x: np.ndarray, blur: float) -> tuple[np.ndarray, ...]:
    """The pairs of a point and a patch whose image holds it, with F⁻¹(x) for each.

    A point of the true surface may lie outside the mapped one, by the error of the map.
    """
    patches, whole, dim = bend.patches, Bend.on_patches(bend.patches), bend.straight.dim
    slack = blur + 4 * bend.error
    # The image lies within the hull of its Bernstein coefficients.
    hulls = exponents(dim, bend.degree) / bend.degree @ patches.corners
    hulls[..., :dim] += patches.coefficients
    found, roots = _near(hulls, slack, x)
    weights, gradients = whole.straight.barycentric(roots, x[found])
    points, active = weights[:, 1:].clip(0, 1), np.arange(len(roots))
    is_reached, noise = np.zeros(len(roots), bool), rounding(hulls)[roots] + 1e-3 * blur
    for _ in range(_STEPS):  # Newton's method, kept near the patch
        misses = x[found[active]] - whole.positions(roots[active], points[active, None])[:, 0]
        is_reached[active] = np.abs(misses).max(axis=1) <= noise[active]
        active, misses = active[~is_reached[active]], misses[~is_reached[active], :dim, None]
        if len(active) == 0:
            break
        DF = whole.derivatives(roots[active], points[active, None])[:, 0]
        steps = (gradients[active, 1:] @ np.linalg.pinv(DF) @ misses)[..., 0]
        moved = _clamped(barycentric(points[active] + steps), 0.05)[:, 1:]
        is_stuck = np.abs(moved - points[active]).max(axis=1) < 1e-3 * np.abs(steps).max(axis=1)
        points[active], active = moved, active[~is_stuck]
    weights = barycentric(points)
    holds = is_reached & (weights >= -slack * np.abs(gradients).sum(axis=2)).all(axis=1)
    corners, weights = patches.corners[roots[holds]], _clamped(weights[holds], 0)
    straight = corners[:, 0] + (weights[:, None] @ (corners - corners[:, :1]))[:, 0]
    return found[holds], roots[holds], straight


def in_slivers(state: State, x: np.ndarray, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point and an owned cell, for points between a facet and its true surface."""
    geometry, dim, pairs = state.mesh.geometry, state.mesh.dim, []
    for tag, projection in state.projections:
        slots = np.flatnonzero(state.facet_tags.select(tag) & geometry.is_boundary())
        slots = slots[state.mesh.is_owned(slots)]
        found, near = _near(geometry.facet_corners(slots), blur, x)
        (cells, facets), rows = np.divmod(slots[near], dim + 1), np.arange(len(near))
        weights, gradients = geometry.barycentric(cells, x[found])
        normals, steepness = geometry.normals(slots[near]), np.linalg.norm(gradients, axis=2)
        heights = -weights[rows, facets] / steepness[rows, facets]
        # The foot of the point may miss the facet by its height, since slivers meet in wedges.
        rises = (gradients @ normals[..., None])[..., 0]
        along = np.sqrt((steepness**2 - rises**2).clip(0))
        margins = along * heights[:, None] + steepness * blur
        is_above = (heights > 0) & (weights - heights[:, None] * rises >= -margins).all(axis=1)
        found, cells, normals = found[is_above], cells[is_above], normals[is_above]
        if len(found):
            steps = project(tag, projection, x[found], dim) - x[found, :dim]
            pairs.append(np.array([found, cells])[:, (steps * normals).sum(axis=1) >= -blur])
    found, cells = np.hstack([np.empty((2, 0), int), *pairs])
    return found, cells


def _near(sets: np.ndarray, slack: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point x and a set of points whose enclosing ball holds it."""
    if len(sets) == 0 or len(x) == 0:
        return np.empty(0, int), np.empty(0, int)
    centres = sets.mean(axis=1)
    radii = np.linalg.norm(sets - centres[:, None], axis=2).max(axis=1)
    within = scipy.spatial.KDTree(x).query_ball_point(centres, radii + slack)
    return np.concatenate(within).astype(int), np.arange(len(sets)).repeat([*map(len, within)])


def _clamped(weights: np.ndarray, margin: float) -> np.ndarray:
    """Barycentric coordinates, moved to where none is below −margin."""
    raised = (weights + margin).clip(0)
    return raised * (1 + margin * weights.shape[1]) / raised.sum(axis=1, keepdims=True) - margin
