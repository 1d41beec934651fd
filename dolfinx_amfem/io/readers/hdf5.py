"""Read HDF5 files, with one child process for each."""

from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh

from .isolated import ReaderFailed, TooLarge, read_isolated
from .limits import Allowance
from .text import as_text, damaged


def read_hdf5(reader: str, path: Path, request: Any) -> dict[str, np.ndarray]:
    """What the `reader` "datasets" or "tree" of isolated.py finds in a file for a `request`."""
    allowance = Allowance(path)
    try:
        return read_isolated(reader, path, request, allowance.most_bytes)
    except TooLarge:
        raise allowance.too_large() from None
    except ReaderFailed as error:
        if "truncated" in str(error):
            raise damaged(f"{path.name} is shorter than it declares") from error
        raise BadMesh(
            f"HDF5 cannot read {path.name} ({error}). Check that it is the right file, and that "
            "the program that writes it has closed it"
        ) from error


def padded_names(characters: np.ndarray) -> list[str]:
    """The names in the rows of an array of bytes."""
    return [as_text(row.tobytes().partition(b"\0")[0]).strip() for row in characters[:, None]]
