"""Time the levels of a run, and record, save and print them."""

import time
from dataclasses import asdict, replace

from mpi4py import MPI

from dolfinx_amfem.core.communicators import comm_of, require_spare
from dolfinx_amfem.io.checkpoint import Checkpoint
from dolfinx_amfem.mesh.domain import Domain, state_of

from .history import History, Record
from .protocols import AnySolution
from .shelf import make_room


class Journal:
    """The bookkeeping of the loop. Its methods are collective.

    Attributes:
        history: The finished levels.
    """

    def __init__(self, checkpoint: Checkpoint | None, is_verbose: bool) -> None:
        self.history, self._checkpoint, self._is_verbose = History(), checkpoint, is_verbose
        self.begin_level()

    def resume(self, domain: Domain) -> Domain:
        """The domain to go on from: the checkpoint's, if there is one."""
        make_room(comm_of(domain.mesh))
        require_spare(comm_of(domain.mesh))
        if self._checkpoint:
            domain, records = self._checkpoint.resume()
            self.history = History(Record(**record) for record in records)
        return domain

    def begin_run(self) -> None:
        """Print the heading and any earlier levels."""
        self._print(self.history)
        self.begin_level()

    def begin_level(self) -> None:
        """Start the clock, which does not count what the caller does between levels."""
        self._iterations, self._started = 0, time.perf_counter()

    def count(self, solution: AnySolution) -> None:
        """Charge a solve to this level."""
        self._iterations += solution.iterations

    def end_level(self, solution: AnySolution, eta: float, marked: int) -> None:
        """Record, save and print the level of `solution`, with its `eta` and `marked` cells."""
        mesh = state_of(solution.domain).mesh
        record = Record(
            level=len(self.history),
            cells=mesh.cell_map.size_global,
            dofs=solution.dofs,
            eta=eta,
            marked=marked,
            seconds=mesh.comm.allreduce(time.perf_counter() - self._started, MPI.MAX),
            iterations=self._iterations,
        )
        self.history = History([*self.history, record])
        if self._checkpoint:
            self._checkpoint.save(solution.domain, [asdict(record) for record in self.history])
        self._print(record)
        make_room(mesh.comm)

    def correct_marked(self, marked: int) -> None:
        """Note how many of the last level's marked cells were refined."""
        self.history = History([*self.history[:-1], replace(self.history[-1], marked=marked)])

    def _print(self, text: object) -> None:
        if self._is_verbose:
            print(text, flush=True)
