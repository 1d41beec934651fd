"""Compile the package's C loops for one dimension or element, cache them and call them.

DOLFINx needs a C compiler in any case. Sizes fixed at compile time let it unroll the dense
algebra, and a cached library loads in a millisecond.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from petsc4py import PETSc

import numpy as np

from .cache import cache_folder, locked

_PACKAGE = Path(__file__).parent.parent
_FLAGS = ("-std=c11", "-O3", "-fno-math-errno", "-shared", "-fPIC")
_EXPORT = re.compile(r"^(void|int64_t) (\w+)\(([^)]*)\)", re.MULTILINE)
_ARRAYS = {"double", "float", "int8_t", "uint8_t", "int32_t", "int64_t", "uint64_t"}
_NUMPY = {"float": "float32"}
_INDEX = f"{np.dtype(PETSc.IntType).name}_t"
_SCALARS = {"int64_t": ctypes.c_int64, "double": ctypes.c_double, "Kernel": ctypes.c_void_p}


@cache
def load(*files: str, fused: bool = True, **sizes: int) -> SimpleNamespace:
    """The functions that are not static in some C files, with the sizes defined as macros.

    They take their arguments by the names that they have in C. Without `fused` multiply-adds they
    give the same bits on all processors.
    """
    flags = (*_FLAGS, *_vector_flags(), f"-ffp-contract={'fast' if fused else 'off'}")
    source = "".join(f"#define {name} {size}\n" for name, size in sizes.items())
    source += f"#define Index {_INDEX}\n"
    source += "".join((_PACKAGE / name).read_text("utf-8") for name in ("core/native.h", *files))
    library = ctypes.CDLL(str(_library(source, flags)))
    return SimpleNamespace(
        **{
            name: _declare(library[name], result, parameters)
            for result, name, parameters in _EXPORT.findall(source.replace("Index*", f"{_INDEX}*"))
        }
    )


def mesh_loops(dim: int) -> SimpleNamespace:
    """The loops that depend on the dimension alone."""
    refinement = (f"mesh/refinement/{name}.c" for name in ("plaza", "nvb", "colouring"))
    files = ("mesh/loops.c", "fem/forms.c", "fem/sparse.c", *refinement)
    return load(*files, fused=False, D=dim)  # the ranks must agree on every tie


def _vector_flags() -> tuple[str, ...]:
    """AVX2 where there is any. The flags name the cached file, so unlike nodes can share one."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    present = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return ("-mavx2", "-mfma") if "X86_V3" in present or {"AVX2", "FMA3"} <= present else ()


def _library(source: str, flags: tuple[str, ...]) -> Path:
    """The cached file for this source and compiler. Without a compiler, any such file serves."""
    folder, name = cache_folder(), f"amfem_{_digest(source, flags, platform.machine())}"
    for command in (os.environ.get("CC") or sysconfig.get_config_var("CC"), "cc"):
        if (compiler := shlex.split(command or "")) and (found := shutil.which(compiler[0])):
            program = Path(found).resolve()  # its size tells versions apart without running it
            path = folder / f"{name}_{_digest(compiler, str(program), program.stat().st_size)}.so"
            if not path.exists():
                _compile(source, [*compiler, *flags], path)
            return path
    if cached := sorted(folder.glob(f"{name}_*.so")):
        return cached[0]
    raise RuntimeError("No C compiler was found. Install one, or name it in the variable CC.")


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _compile(source: str, compiler: list[str], path: Path) -> None:
    with locked(path.with_suffix(".lock")):  # without locks the ranks merely compile the same
        if path.exists():
            return
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            code, built = Path(scratch, "loops.c"), Path(scratch, "loops.so")
            code.write_text(source, "utf-8")
            command = [*compiler, str(code), "-o", str(built), "-lm"]
            run = subprocess.run(command, capture_output=True, text=True)
            if run.returncode:
                raise RuntimeError(f"{compiler[0]} failed; set CC to a C11 compiler.\n{run.stderr}")
            built.replace(path)


def _declare(function: Any, result: str, parameters: str) -> Callable[..., Any]:
    """A call by keyword that holds the type and layout of each array against the C signature."""
    kinds, types = {}, []
    for parameter in parameters.split(","):
        kind, *_, name = parameter.replace("const ", "").replace("*", " ").split()
        is_array = "*" in parameter and kind in _ARRAYS
        kinds[name] = np.dtype(_NUMPY.get(kind, kind.removesuffix("_t"))) if is_array else None
        types.append(ctypes.c_void_p if is_array else _SCALARS[kind])
    function.argtypes = types
    function.restype = None if result == "void" else ctypes.c_int64

    # Not ctypes's own converters: they turn a KeyboardInterrupt into an ArgumentError.
    def convert(name: str, value: Any) -> Any:
        if (dtype := kinds[name]) is None:
            return value.item() if isinstance(value, np.generic) else value
        if value.dtype != dtype or not value.flags.c_contiguous:
            raise TypeError(f"{function.__name__} needs a contiguous {dtype} array for {name}.")
        return value.ctypes.data

    def call(**arguments: Any) -> Any:
        if wrong := arguments.keys() ^ kinds.keys():
            raise TypeError(f"{function.__name__} lacks or does not know {sorted(wrong)}.")
        return function(*(convert(name, arguments[name]) for name in kinds))

    return call
