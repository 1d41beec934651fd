"""Symmetric Gauss-Seidel, with exact solves on the strongly coupled unknowns of stretched cells."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

from petsc4py import PETSc

import numpy as np

from dolfinx_amfem.core.parallel import anywhere
from dolfinx_amfem.core.sorting import sort_keys
from dolfinx_amfem.fem.linear import cholesky, own
from dolfinx_amfem.fem.symmetric import Symmetric, block_loops

# A link is strong if |a_ij| / √(a_ii a_jj) ≥ _THRESHOLD and both nodes have a stretch > STRETCHED.
_THRESHOLD, STRETCHED = 0.14, 2.3
# A link's strength is multiplied by _DISCOUNT for each of its nodes with a stretch up to _MILD.
_MILD, _DISCOUNT = 6, 0.75
# Links join nodes into groups, the strongest first, up to min(_PER_STRETCH × stretch², _CAP) nodes.
_PER_STRETCH, _CAP = 4, 2048
# A bridge is a further solve on the nodes within _OVERLAP links of a strong link between groups.
# A link that the size limit cut gets one from the stretch _BRIDGED on; a link between ranks gets
# one from the stretch _CROSSED on.
_BRIDGED, _CROSSED, _OVERLAP = 10, 4, 4
# Over-relaxation saves an iteration or two in ten.
_RELAXATION = 1.15

type _Solve = Callable[..., None]


class Smoother:
    """The smoother of one grid. Collective.

    Args:
        stack: Destroys its PETSc objects.
        matrix: A positive definite matrix.
        operator: That matrix for PETSc.
        stretch: For each owned node, how far its cells are from well-shaped; None if all are good.
    """

    def __init__(
        self, stack: ExitStack, matrix: Symmetric, operator: PETSc.Mat, stretch: np.ndarray | None
    ) -> None:
        self._operator, self._size = operator, matrix.size
        self._bridges: list[tuple[np.ndarray, _Solve]] = []
        if stretch is None:
            self._sweeps = _sweeps(matrix, np.arange(matrix.count, dtype=np.int32), _RELAXATION)
            return
        scales, flagged = np.einsum("aii->ai", matrix.diagonal) ** -0.5, stretch > STRETCHED
        discounts = np.where(stretch > _MILD, 1, _DISCOUNT)[:, None]
        links = _strong_links(matrix, discounts * scales, flagged)
        caps = np.minimum(_PER_STRETCH * stretch**2, _CAP).astype(np.int32)
        leaders = _join(matrix, links, caps)
        self._sweeps = _sweeps(matrix, leaders, _RELAXATION)

        ends = leaders.take(links)
        cut = links[ends[:, 0] != ends[:, 1]]
        cut = cut[(stretch[cut] > _BRIDGED).any(axis=1)]
        if anywhere(matrix.comm, len(cut)):
            hops = _hops(matrix.count, links, cut)
            turns = np.maximum(hops[links[:, 0]], hops[links[:, 1]])
            near = np.flatnonzero(turns <= _OVERLAP)
            across = np.concatenate([cut, links[near[np.argsort(turns[near], kind="stable")]]])
            part = matrix.part(is_near := hops <= _OVERLAP)
            places = np.cumsum(is_near, dtype=np.int32) - 1
            self._add_bridge(
                is_near, _sweeps(part, _join(part, places[across], caps[is_near]), 1.0)
            )
        if matrix.comm.size > 1:
            tied = _tied_to_other_ranks(matrix, scales)
            if anywhere(matrix.comm, len(tied := tied[stretch[tied] > _CROSSED])):
                is_near = _hops(matrix.count, links, tied) <= _OVERLAP
                self._add_bridge(is_near, _factorised(stack, matrix.part(is_near)))
        if self._bridges:
            self._residual = own(stack, operator.createVecLeft())

    def attach(self, pc: PETSc.PC, is_first: bool) -> None:
        """Have `pc` smooth before the coarse grid if `is_first`, else by the transpose after it."""
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=self._before if is_first else self._after))

    def _add_bridge(self, is_chosen: np.ndarray, solve: _Solve) -> None:
        self._bridges.append((np.flatnonzero(is_chosen.repeat(self._size)), solve))

    def _before(self, _: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._sweeps(right=right.array_r, solution=solution.array_w)
        for rows, solve in self._bridges:
            self._operator.mult(solution, self._residual)
            change = right.array_r[rows] - self._residual.array_r[rows]
            solve(right=change, solution=change)
            solution.array[rows] += change

    def _after(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        if not self._bridges:
            return self._before(pc, right, solution)
        solution.set(0.0)
        right.copy(self._residual)
        for rows, solve in self._bridges[::-1]:
            change = self._residual.array_r[rows]
            solve(right=change, solution=change)
            solution.array[rows] += change
            self._operator.mult(solution, self._residual)
            self._residual.aypx(-1.0, right)
        self._sweeps(right=self._residual.array_r, solution=self._residual.array)
        solution.axpy(1.0, self._residual)


def _strong_links(matrix: Symmetric, scales: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """The strongly linked pairs of flagged nodes, roughly the strongest first."""
    links, strengths = np.empty_like(matrix.near.pairs), np.empty(len(matrix.near.pairs))
    found = block_loops(matrix.size).list_links(
        scales=scales,
        flagged=flagged.view(np.uint8),
        threshold=_THRESHOLD,
        links=links,
        strengths=strengths,
        **matrix.near.arguments(),
    )
    return links.take(np.argsort((-20 * strengths[:found]).astype(np.int8), kind="stable"), axis=0)


def _join(matrix: Symmetric, links: np.ndarray, caps: np.ndarray) -> np.ndarray:
    """The leader of each node's group."""
    leaders, sizes = np.empty((2, matrix.count), np.int32)
    block_loops(matrix.size).join_nodes(
        count=matrix.count,
        num_links=len(links),
        links=links,
        caps=caps.copy(),
        sizes=sizes,
        leaders=leaders,
    )
    return leaders


def _hops(count: int, links: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The number of links from each node to the nearest seed, as far as the overlap reaches."""
    hops, (first, second) = np.full(count, _OVERLAP + 1, np.uint8), links.T.copy()
    hops[seeds] = 0
    for hop in range(_OVERLAP):
        for here, there in ((first, second), (second, first)):
            reached = there[hops[here] == hop]
            hops[reached] = np.minimum(hops[reached], hop + 1)
    return hops


def _sweeps(matrix: Symmetric, leaders: np.ndarray, relaxation: float) -> _Solve:
    """A forward and a backward sweep over this rank's groups."""
    loops, count, size = block_loops(matrix.size), matrix.count, matrix.size
    nodes, node_starts = sort_keys(leaders, count)
    order, pair_starts = sort_keys(np.maximum(*leaders.take(matrix.near.pairs).T), count)
    room, sizes, is_done = len(order) + 1, np.zeros(2, np.int64), False
    while not is_done:
        room *= 4
        steps = {
            "count": count,
            "scales": matrix.diagonal.copy(),
            "ends": np.empty((room, 2), np.int32),
            "factors": np.empty((room, size, size), np.float32),
        }
        is_done = loops.list_steps(
            leaders=leaders,
            node_starts=node_starts,
            nodes=nodes,
            pair_starts=pair_starts,
            order=order,
            **matrix.near._asdict(),
            relaxation=relaxation,
            slots=np.empty(count, np.int32),
            fill_room=room // 4,
            rows=np.empty(room // 4, np.int32),
            fill=np.empty((room // 4, size, size)),
            room=room,
            sizes=sizes,
            **steps,
        )
    return partial(
        loops.sweep,
        num_steps=int(sizes[0]),
        weight=relaxation * (2 - relaxation),
        num_slots=int(sizes[1]),
        w=np.empty(size * sizes[1]),
        **steps,
    )


def _tied_to_other_ranks(matrix: Symmetric, scales: np.ndarray) -> np.ndarray:
    """The nodes that have a strong link to another rank. Collective."""
    here, there = matrix.far.pairs.T
    strengths = scales[here, :, None] * matrix.far.blocks * matrix.at_ghosts(scales)[there, None]
    return here[(np.abs(strengths) >= _THRESHOLD).any(axis=(1, 2))]


def _factorised(stack: ExitStack, matrix: Symmetric) -> _Solve:
    """An exact solve, by one factorisation over all ranks. Collective."""
    assembled = matrix.assembled(stack)
    pc = own(stack, PETSc.PC().create(matrix.comm))
    pc.setOperators(assembled)
    pc.setType(cholesky(matrix.comm, 2)["pc_type"])
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
        pc.setFactorSetUpSolverType()
        pc.getFactorMatrix().setMumpsIcntl(14, 300)  # per cent of spare workspace
    found, given = (own(stack, vector) for vector in assembled.createVecs())

    def solve(right: np.ndarray, solution: np.ndarray) -> None:
        given.array[:] = right
        pc.apply(given, found)
        solution[:] = found.array_r

    return solve
