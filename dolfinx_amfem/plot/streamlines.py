"""Streamlines that bound tubes of equal flow, on triangles with a known flow through each side.

The lowest Raviart–Thomas field with those flows has straight streamlines in each triangle, so they
are followed exactly, from side to side. They cross no wall and no slit.
"""

import numpy as np

_NEXT, _LAST = [1, 2, 0], [2, 0, 1]  # side i joins these corners


def streamlines(
    joints: np.ndarray, x: np.ndarray, fluxes: np.ndarray, drawn: np.ndarray, tubes: int
) -> list[np.ndarray]:
    """The points of each line.

    Args:
        joints: The number of each corner of each triangle.
        x: The two coordinates of each corner.
        fluxes: The mean flux on the side opposite each corner.
        drawn: Where each corner is drawn, which on curved cells differs from x.
        tubes: Into how many parts to divide the flow.
    """
    sides = x[:, _LAST] - x[:, _NEXT]
    is_anticlockwise = np.linalg.det(sides[:, :2]) > 0
    flows = fluxes[..., 0] * sides[..., 1] - fluxes[..., 1] * sides[..., 0]
    flows *= np.where(is_anticlockwise, 1, -1)[:, None]
    across = _across(joints)
    is_outer = across < 0
    flows = np.where(is_outer, flows, (flows - flows.ravel()[across]) / 2)
    flows[np.abs(flows) < 1e-9 * np.abs(flows).max(axis=1, keepdims=True)] = 0
    if flows[is_outer].sum() > 1e-6 * np.abs(flows[is_outer]).sum():
        flows = -flows  # start at the outlets, which space the lines better than sources do
    cells, weights = _seeds(joints, x, flows, is_outer, is_anticlockwise, tubes)
    return _follow(joints, drawn, flows, across, cells, weights)


def _across(joints: np.ndarray) -> np.ndarray:
    """For each side its index in the neighbour, three to a triangle; -1 on the boundary."""
    ends = np.sort([joints[:, _NEXT].ravel(), joints[:, _LAST].ravel()], axis=0)
    order = np.lexsort(ends)
    pairs = np.flatnonzero((np.diff(ends[:, order]) == 0).all(axis=0))
    across = np.full(joints.size, -1)
    across[order[pairs]], across[order[pairs + 1]] = order[pairs + 1], order[pairs]
    return across.reshape(joints.shape)


def _seeds(
    joints: np.ndarray,
    x: np.ndarray,
    flows: np.ndarray,
    is_outer: np.ndarray,
    is_anticlockwise: np.ndarray,
    tubes: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Cells and barycentric points, at equal steps of what enters by the boundary or by sources."""
    inlets, side = np.nonzero(is_outer & (flows < 0))
    first = np.where(is_anticlockwise[inlets], side + 1, side + 2) % 3
    last = 3 - side - first
    order = _in_chains(joints[inlets, first], joints[inlets, last])
    inlets, side, first, last = inlets[order], side[order], first[order], last[order]

    gains, centres = flows.sum(axis=1), x.mean(axis=1)
    sources = np.flatnonzero(gains > 1e-6 * np.abs(flows).max(axis=1))
    if len(sources):
        offsets = centres[sources] - np.average(centres[sources], axis=0, weights=gains[sources])
        sources = sources[np.argsort(np.arctan2(*offsets.T))]

    amounts = np.append(-flows[inlets, side], gains[sources])
    sums = np.cumsum(amounts)
    if len(sums) == 0:
        return np.empty(0, int), np.empty((0, 3))
    # The walls at the ends of an inlet are streamlines already. A closed inlet has no ends.
    has_ends = not np.isin(joints[inlets, first], joints[inlets, last]).all()
    steps = np.arange(1, tubes) if has_ends else np.arange(tubes) + 0.5
    targets = sums[-1] * steps / tubes
    chosen = np.searchsorted(sums, targets)
    shares = np.clip((sums[chosen] - targets) / amounts[chosen], 1e-6, 1 - 1e-6)[:, None]
    starts, stops = (
        np.vstack([np.eye(3)[corner], np.full((len(sources), 3), 1 / 3)])
        for corner in (first, last)
    )
    weights = shares * starts[chosen] + (1 - shares) * stops[chosen]
    return np.append(inlets, sources)[chosen], weights


def _in_chains(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """An order of directed sides in which each follows the one that ends where it starts."""
    waiting = {start: i for i, start in enumerate(starts.tolist())}
    order = []
    for joint in [*np.setdiff1d(starts, stops), *starts]:
        while joint in waiting:
            order.append(waiting.pop(joint))
            joint = stops[order[-1]]
    return np.array(order, int)


def _follow(
    joints: np.ndarray,
    x: np.ndarray,
    flows: np.ndarray,
    across: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
) -> list[np.ndarray]:
    """Advance all lines together, a triangle at a time, until they leave or end in a sink."""
    lines, count = np.arange(len(cells)), len(cells)
    owners, points = [lines], [np.einsum("la,lai->li", weights, x[cells])]
    for _ in range(min(len(x), 100 * int(len(x) ** 0.5))):  # a line might circle for ever
        direction = weights * flows[cells].sum(axis=1, keepdims=True) - flows[cells]
        is_exit = (flows[cells] > 0) & (direction < 0)
        times = np.divide(-weights, direction, out=np.full(weights.shape, np.inf), where=is_exit)
        goes = is_exit.any(axis=1)
        if not goes.any():
            break
        lines, cells, side = lines[goes], cells[goes], times[goes].argmin(axis=1)
        weights = weights[goes] + times[goes].min(axis=1, keepdims=True) * direction[goes]
        owners.append(lines)
        points.append(np.einsum("la,lai->li", weights, x[cells]))
        beyond = across[cells, side] // 3
        is_same = joints[cells][:, :, None] == joints[beyond][:, None]
        weights = np.einsum("la,lab->lb", weights, is_same).clip(0)[beyond >= 0]
        lines, cells = lines[beyond >= 0], beyond[beyond >= 0]
    owner, point = np.concatenate(owners), np.concatenate(points)
    return [point[owner == line] for line in range(count)]
