"""Compile into DOLFINx's cache, even if it is read-only or a killed run has left it unfinished.

FFCx marks a compilation as begun by its C file, and as done by a second file. If that never comes,
every later run waits for it and then fails.
"""

import atexit
import fcntl
import hashlib
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

from dolfinx import jit

from .parallel import collective

_TIMED_OUT = re.compile(r"JIT compilation timed out.*remove (.*libffcx_\w+\.c)\)")
_UNLOCKED_WAIT = 120  # seconds, where there are no locks to tell that the compiler is alive
_ABANDONED = 30  # seconds, after which a user's unfinished compilation is taken for dead


def cache_folder() -> Path:
    """DOLFINx's cache, or a temporary stand-in if that cannot be written."""
    folder = jit.get_options()["cache_dir"]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return _stand_in(folder.absolute())
    return folder


@cache
def _stand_in(folder: Path) -> Path:
    """A folder for this process alone, with links to all that the cache has finished."""
    private = Path(tempfile.mkdtemp(prefix="amfem_"))
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    names = []
    with suppress(OSError):  # there may be no cache at all
        names = [path.name for path in folder.iterdir()]
    finished = {name.split(".")[0] for name in names if re.match(r".*\.cached|amfem_.*\.so", name)}
    for name in names:
        if name.split(".")[0] in finished and name.endswith((".c", ".cached", ".so")):
            (private / name).symlink_to(folder / name)
    return private


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Hold a lock that dies with the process. False if there are none, or it is another user's."""
    with ExitStack() as stack:
        is_held = False
        with suppress(OSError):
            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
            is_held = True
        yield is_held


def compile_safely[T](comm: MPI.Intracomm, signature: str, make: Callable[..., T]) -> T:
    """Call `make(comm, jit_options)` on all ranks of `comm`, under a lock for the `signature`.

    Whoever holds the lock knows that an unfinished file is that of a dead run, and removes it.
    """
    digest = hashlib.sha256(signature.encode()).hexdigest()

    def alone() -> T:
        folder = cache_folder()
        with locked(folder / f"amfem_{digest[:24]}.lock") as is_held:
            options = {"cache_dir": folder, "timeout": 1 if is_held else _UNLOCKED_WAIT}
            try:
                return make(MPI.COMM_SELF, options)
            except TimeoutError as error:
                if (source := _awaited(error)) is None:
                    raise
                source.unlink(missing_ok=True)
            return make(MPI.COMM_SELF, options)

    for is_my_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if is_my_turn:
                result = alone()
    return result


def past_leftovers[T](comm: MPI.Intracomm, call: Callable[[], T]) -> T:
    """Repeat a call that fails on all ranks because FFCx waited in vain. Collective.

    This is for forms that users compile themselves, with no lock.
    """
    for _ in range(_ABANDONED):
        try:
            return call()
        except (TimeoutError, RuntimeError) as error:
            if not comm.bcast(comm.rank == 0 and _cleared_or_young(_awaited(error))):
                raise
    return call()


def _awaited(error: Exception) -> Path | None:
    found = _TIMED_OUT.search(str(error))
    return Path(found[1]) if found else None


def _cleared_or_young(source: Path | None) -> bool:
    if source is None:
        return False
    try:
        is_finished = source.with_suffix(".c.cached").exists()
        if not is_finished and time.time() - source.stat().st_mtime > _ABANDONED:
            source.unlink()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True
