"""Run a user's function that may communicate, and may fail on some ranks only."""

import sys
import time
import traceback
from collections.abc import Callable

from mpi4py import MPI

from .parallel import first_error

_PATIENCE = 15.0  # seconds, beyond five times what the call is expected to take


def supervised[T](comm: MPI.Intracomm, name: str, call: Callable[[], T], expected: float) -> T:
    """Raise on all ranks of `comm` what `call` raises on any, with its `name`. Collective.

    The other ranks may be waiting inside the call for the rank that failed. If they stay far longer
    than the `expected` seconds, that rank prints its error and ends the job, which would hang.
    """
    apart = comm.Dup()  # on `comm` our messages would be taken for those of the call
    try:
        try:
            result = call()
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # some of UFL's errors are no Exception
            error.add_note(f"This was raised in {name}, on rank {comm.rank}.")
            if not _completes(apart.Ibarrier(), _PATIENCE + 5 * expected):
                _abort(comm, name, error)
            first_error(apart, error)
            raise
        apart.Ibarrier().Wait()
        if (remote := first_error(apart, None)) is not None:
            raise remote
        return result
    finally:
        apart.Free()


def _completes(request: MPI.Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _abort(comm: MPI.Intracomm, name: str, error: BaseException) -> None:
    report = "".join(traceback.format_exception(error))
    print(
        f"{report}The other ranks are still in {name}, where they seem to wait for rank "
        f"{comm.rank}, so the job is ended. To go on after such an error, raise it on all ranks.",
        file=sys.stderr,
        flush=True,
    )
    time.sleep(0.5)  # mpiexec drops output that it has not passed on yet
    comm.Abort(1)
