"""MPI has only so many communicators, 2048 in MPICH, and every mesh and space holds some."""

import gc
from contextlib import suppress

from mpi4py import MPI

from dolfinx.mesh import Mesh

from .parallel import anywhere

_FOR_A_LEVEL = 48  # communicators for the mesh, the spaces and the solver of one level


_lasting: list[MPI.Intracomm] = []


def comm_of(mesh: Mesh) -> MPI.Intracomm:
    """A communicator of its ranks that is never freed. Collective the first time.

    Send Python objects over this one, and not over the mesh's own. mpi4py 4.1 deadlocks if one that
    has carried any is freed while an exception unwinds, as that of a temporary mesh is.
    """
    for known in _lasting:
        if is_like(known, mesh.comm):
            return known
    _lasting.append(mesh.comm.Dup())
    return _lasting[-1]


def is_like(first: MPI.Intracomm, second: MPI.Intracomm) -> bool:
    """Whether they have the same ranks in the same order."""
    return first.Compare(second) in (MPI.IDENT, MPI.CONGRUENT)


def has_spare(comm: MPI.Intracomm, count: int) -> bool:
    """Whether every rank could make so many more communicators. Collective."""
    held: list[MPI.Comm] = []
    try:
        with suppress(MPI.Exception):
            while len(held) < count:
                held.append(MPI.COMM_SELF.Dup())
    finally:
        for duplicate in held:
            duplicate.Free()
    return not anywhere(comm, len(held) < count)


def require_spare(comm: MPI.Intracomm) -> None:
    """Raise if communicators are short, before DOLFINx aborts or MUMPS fails. Collective."""
    if has_spare(comm, _FOR_A_LEVEL):
        return
    gc.collect()
    if not has_spare(comm, _FOR_A_LEVEL):
        raise RuntimeError(
            "MPI is running out of communicators: too many meshes, Domains and Functions are "
            "alive, and each holds several. Keep fewer of them. Keep whole results, which give "
            "theirs back, or only the numbers and arrays that you need."
        )
