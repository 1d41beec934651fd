"""A damaged copy of any fixture is read or gives a ValueError, and takes little memory.

The environment variable MUTATIONS sets the number of copies of each file, for a larger sample.
"""

import gzip
import os
import re
import shutil
import tracemalloc
import warnings
import zlib

import numpy as np
import pytest
from support import ROOT

import dolfinx_amfem as amfem

pytestmark = pytest.mark.serial
FOLDERS = ROOT / "tests" / "data" / "faults", ROOT / "tests" / "fixtures"
FILES = sorted(p for folder in FOLDERS for p in folder.glob("[!.]*.*") if p.suffix != ".py")
IN_A_CHILD = (".med", ".h5", ".bdf", ".vtk", "slab.xdmf")  # each reading starts a process
READ_THROUGH = {
    "slab.h5": "ogs_slab.xdmf",
    "tetgen.face": "tetgen.ele",
    "legacy_facet_region.xml": "legacy.xml",
    "legacy_physical_region.xml": "legacy.xml",
}
NUMBERS = b"0 1 2 3 4 9 -1 -7 0.5 255 65536 999999999 4294967295 1e18 1e300 1e-300 nan inf".split()
NUMBERS += [b"", b"9" * 30]
WORDS = [bytes(4), b"\xff" * 4, b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\1\0\0\0", b"\0\0\0\1"]


def mutated(content, rng):
    """One change: to a number, a word, a byte, four bytes, a line or the length."""

    def pick(options):
        return options[rng.integers(len(options))]

    def spans(pattern):
        return [match.span() for match in re.finditer(pattern, content)] or [(0, 0)]

    at, kind = int(rng.integers(len(content) + 1)), rng.integers(10)
    (start, end), new = (at, at + 1), rng.bytes(1)
    if kind < 4:
        (start, end), new = pick(spans(rb"-?\d[\d.]*")), pick(NUMBERS)
    elif kind == 4:
        words = spans(rb"[A-Za-z_]\w+")
        (start, end), new = pick(words), content[slice(*pick(words))]
    elif kind == 5:
        end, new = at + 4, pick(WORDS)
    elif kind in (6, 7):
        lines = spans(rb"<[^>]*/>|[^\n<]*\n")
        start, end = pick(lines)
        new = pick([b"", 2 * content[start:end], content[slice(*pick(lines))]])
    elif kind == 8:
        end, new = pick([at + int(rng.integers(40)), len(content)]), b""
    return content[:start] + new + content[end:]


def damaged(path, seed):
    rng, content = np.random.default_rng([zlib.crc32(path.name.encode()), seed]), path.read_bytes()
    is_repacked = path.suffix == ".gz" and seed % 2
    content = gzip.decompress(content) if is_repacked else content
    for _ in range(rng.choice([1, 1, 2, 4])):
        content = mutated(content, rng)
    return gzip.compress(content) if is_repacked else content


@pytest.mark.parametrize(
    "path",
    [pytest.param(p, marks=[pytest.mark.slow] * p.name.endswith(IN_A_CHILD)) for p in FILES],
    ids=lambda path: path.name,
)
def test_a_damaged_file_is_read_or_refused(tmp_path, path):
    name, count = READ_THROUGH.get(path.name, path.name), int(os.environ.get("MUTATIONS", 10))
    for other in [*path.parent.glob(name.partition(".")[0] + "*"), *path.parent.glob("*.h5")]:
        shutil.copyfile(other, tmp_path / other.name)
    for seed in range(max(count // 20, 3) if path.name.endswith(IN_A_CHILD) else count):
        (tmp_path / path.name).write_bytes(damaged(path, seed))
        tracemalloc.start()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                warnings.simplefilter("error", RuntimeWarning)
                x = amfem.read_domain(tmp_path / name, corners_only=True).mesh.geometry.x
            assert np.isfinite(x).all(), seed
        except ValueError as error:
            # The message is ours and not NumPy's, and no allocation had to fail first.
            assert re.match(r"The mesh|The cell at|Cells overlap", str(error)), seed
            assert "more memory" not in str(error), seed
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < 2**27, seed
