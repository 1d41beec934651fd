import os
import zlib

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# With more ranks than cores, MPICH would spin through the time that another rank needs.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

from mpi4py import MPI

import pytest
from dolfinx import jit

# Two workers may need one form at once, and the second waits for the first to compile it.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (120, "Timeout for JIT compilation")

SLOW_FILES = {"test_demos.py", "test_theory.py"}


def pytest_addoption(parser):
    parser.addoption(
        "--part", choices=["sample", "rest"], help="a fixed twelfth of the tests, or the others"
    )


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(config, items):
    comm, kept, dropped = MPI.COMM_WORLD, [], []
    lots = comm.bcast([zlib.crc32(item.nodeid.encode()) % 12 for item in items])
    for item, lot in zip(items, lots, strict=True):
        if item.path.name in SLOW_FILES:
            item.add_marker("slow")
        is_in_part = config.getoption("part") in (None, "rest" if lot else "sample")
        fits_ranks = comm.size == 1 or not item.get_closest_marker("serial")
        (kept if is_in_part and fits_ranks else dropped).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


@pytest.fixture
def folder(tmp_path_factory):
    """An empty folder that all ranks share."""
    comm = MPI.COMM_WORLD
    yield comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
    comm.barrier()


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh is not installed")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
