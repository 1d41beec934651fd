"""Run h5py and meshio in a process of their own. This file is also that process's script.

With DOLFINx's wheel loaded, h5py binds to the wrong HDF5 library and fails. And on a bad file,
meshio may end the process or never return.
"""

import io
import json
import math
import os
import re
import resource
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np


class ReaderFailed(Exception):
    """The library gave up, for the reason in the message."""


class TooLarge(ReaderFailed):
    """The arrays of the file exceed the limit."""


_TOO_LARGE = 3  # the child's exit status
_bytes_left = 0  # in the child


def read_isolated(reader: str, path: Path, request: Any, most_bytes: int) -> dict[str, np.ndarray]:
    """The arrays that one of the readers below finds in a file.

    Args:
        reader: "datasets", "tree" or "meshio".
        path: The file.
        request: The reader's second argument, which must fit JSON.
        most_bytes: The limit for the size of all arrays.
    """
    seconds = 30 + 2e-6 * path.stat().st_size
    command = [sys.executable, "-P", "-W", "ignore", __file__, reader, str(path), str(most_bytes)]
    try:
        run = subprocess.run(
            command,
            input=json.dumps(request).encode(),
            capture_output=True,
            timeout=seconds,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves memory
        )
    except subprocess.TimeoutExpired:
        raise ReaderFailed(f"no end after {seconds:.0f} s") from None
    if run.returncode == _TOO_LARGE:
        raise TooLarge
    if run.returncode:
        raise ReaderFailed(run.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    stream = io.BytesIO(run.stdout)
    names = np.load(stream, allow_pickle=False).tolist()
    return {name: np.load(stream, allow_pickle=False) for name in names}


def _count(size: int) -> None:
    global _bytes_left
    if (_bytes_left := _bytes_left - size) < 0:
        raise MemoryError


def _slab(dataset: Any, axes: list[list[int]]) -> np.ndarray:
    """Part of a dataset, whose size is counted before it is unpacked."""
    slices = tuple(slice(*axis) for axis in axes)
    sizes = [len(range(size)[part]) for size, part in zip(dataset.shape, slices, strict=False)]
    _count(math.prod([*sizes, *dataset.shape[len(slices) :]]) * dataset.dtype.itemsize)
    return dataset[slices]


def _datasets(path: str, request: dict[str, tuple[str, list[list[int]]]]) -> dict[str, np.ndarray]:
    """For each key a dataset of an HDF5 file, with a start, stop and step for some axes."""
    import h5py

    with h5py.File(path, "r") as file:
        return {key: _slab(file[name], axes) for key, (name, axes) in request.items()}


def _tree(path: str, pattern: str) -> dict[str, np.ndarray]:
    """The datasets of an HDF5 file whose paths match, and attributes as "path@name"."""
    import h5py

    arrays = {}

    def visit(name: str, item: Any) -> None:
        if re.match(pattern, name):
            found = {f"{name}@{key}": item.attrs[key] for key in item.attrs if "_LIST" not in key}
            if isinstance(item, h5py.Dataset) and item.shape is not None:
                found[name] = _slab(item, [])
            for key, value in found.items():
                if not np.asarray(value).dtype.hasobject:
                    arrays[key] = np.asarray(value)

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _meshio(path: str, file_format: str) -> dict[str, np.ndarray]:
    """Arrays under "points", "said", "node/name", "cells/i/type", "data/i/name", "set/i/name"."""
    import meshio

    with redirect_stderr(io.StringIO()) as said:
        mesh = getattr(meshio, file_format).read(path)  # meshio.read hides why it fails
    arrays = {"points": mesh.points, "said": np.array(said.getvalue())}
    arrays |= {f"node/{name}": values for name, values in mesh.point_data.items() if ":" in name}
    for i, block in enumerate(mesh.cells):
        arrays[f"cells/{i}/{block.type}"] = block.data
        for kind, named in (("data", mesh.cell_data), ("set", mesh.cell_sets)):
            for name, parts in named.items():
                if i < len(parts) and parts[i] is not None:
                    arrays[f"{kind}/{i}/{name}"] = parts[i]
    _count(sum(np.asarray(array).nbytes for array in arrays.values()))
    return arrays


def _main(reader: str, path: str, most_bytes: str) -> None:
    global _bytes_left
    _bytes_left = int(most_bytes)
    # meshio allocates whatever a file declares, before anything can be counted.
    most_memory, (soft, hard) = 2**30 + _bytes_left, resource.getrlimit(resource.RLIMIT_DATA)
    if sys.platform == "linux" and not 0 <= soft < most_memory:
        resource.setrlimit(resource.RLIMIT_DATA, (most_memory, hard))
    readers: dict[str, Any] = {"datasets": _datasets, "tree": _tree, "meshio": _meshio}
    try:
        with redirect_stdout(sys.stderr):
            arrays = readers[reader](path, json.load(sys.stdin))
    except MemoryError:
        sys.exit(_TOO_LARGE)
    for array in (np.array(list(arrays), str), *arrays.values()):
        stream = io.BytesIO()
        np.save(stream, array, allow_pickle=False)
        sys.stdout.buffer.write(stream.getbuffer())


if __name__ == "__main__":
    _main(*sys.argv[1:])
