import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
# With more ranks than cores, MPICH would spin through the time that another rank needs.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "100")

from mpi4py import MPI

import pytest


def pytest_collection_modifyitems(config, items):
    if MPI.COMM_WORLD.size > 1:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("serial")])
        items[:] = [item for item in items if not item.get_closest_marker("serial")]


@pytest.fixture
def folder(tmp_path_factory):
    """An empty folder that all ranks share."""
    comm = MPI.COMM_WORLD
    yield comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
    comm.barrier()
