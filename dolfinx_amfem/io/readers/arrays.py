"""Cell arrays on their way to `Domain.fields`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from dolfinx_amfem.mesh.raw import RawMesh


def rows_of(arrays: Mapping[str, np.ndarray], rows: np.ndarray | slice) -> dict[str, np.ndarray]:
    """Some rows of the user's arrays, where six numbers are a symmetric tensor as in VTK."""
    xx, yy, zz, xy, yz, xz = range(6)
    entries = [xx, xy, xz, xy, yy, yz, xz, yz, zz]
    return {
        name: values[rows][:, entries] if values.shape[1:] == (6,) else values[rows]
        for name, values in arrays.items()
        if values.dtype.kind in "biuf" and name and not name.startswith("vtk")
    }


@contextmanager
def dispensable(mesh: RawMesh) -> Iterator[None]:
    """Turn a failure to read cell arrays into a warning, since the mesh serves without them."""
    try:
        yield
    except (ValueError, LookupError, OverflowError) as error:
        mesh.notes.append(f"Some of its cell arrays cannot be read and are left out: {error}.")
