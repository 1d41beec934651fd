"""The arrays of an XDMF file, which stand in it or in files beside it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh

from .hdf5 import read_hdf5
from .text import companion, damaged, numbers

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u", "Short": "i"}


class HeavyData:
    """The arrays of some geometries, topologies and attributes, read many at a time."""

    def __init__(self, path: Path, root: Element, parents: Sequence[Element]) -> None:
        self._path, self._root = path, root
        self._stored: dict[str, np.ndarray] = {}
        self.fetch(parents)

    def fetch(self, parents: Sequence[Element]) -> None:
        """Read what these `parents` have in HDF5 files, unless that has been done."""
        requests: dict[Path, dict[str, tuple[str, list[list[int]]]]] = {}
        for item in (item for parent in parents for item in self._items(parent)):
            if item.get("Format") == "HDF" and _text(item) not in self._stored:
                place, _, slab = _text(item).partition("|")
                name, _, dataset = place.rpartition(":")
                file = companion(self._path, name)
                requests.setdefault(file, {})[_text(item)] = dataset, _axes(slab)
        for file, request in requests.items():
            self._stored |= read_hdf5("datasets", file, request)

    def __call__(self, parent: Element) -> list[np.ndarray]:
        """The arrays of one of the `parents`."""
        return [self._array(item) for item in self._items(parent)]

    def _items(self, parent: Element) -> list[Element]:
        items = [self.resolved(item) for item in self.resolved(parent).findall("DataItem")]
        for item in items:
            if (kind := item.get("ItemType", "Uniform")) != "Uniform":
                raise BadMesh(f"it has a DataItem of type {kind}. Save it from ParaView as .vtu")
        return items

    def resolved(self, element: Element) -> Element:
        """The element, or the one that it refers to."""
        if (reference := element.get("Reference")) is None:
            return element
        reference = _text(element) if reference == "XML" else reference
        return self._root.findall("." + reference.removeprefix("/Xdmf"))[0]

    def _array(self, item: Element) -> np.ndarray:
        text, form = _text(item), item.get("Format", "XML")
        kind = _KINDS.get(item.get("DataType", item.get("NumberType", "")))
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        if form == "HDF":
            values = self._stored[text]
        elif form == "XML":
            values = numbers(text)
            # DOLFINx states no type for its tags. The unset value of legacy DOLFIN fits no int64.
            if kind in ("i", "u") or (kind is None and not re.search("[.eEn]", text)):
                values = np.where(values < 2**63, values, 2**32 - 1).astype(np.int64)
        else:
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = order + (kind or "f") + item.get("Precision", "4")
            if (packing := item.get("Compression", "Raw")) != "Raw":
                raise BadMesh(f"an array is packed by {packing}. Save it as HDF5, or unpacked")
            file, start = companion(self._path, text), int(item.get("Seek", 0))
            size = math.prod(shape) * np.dtype(dtype).itemsize
            if not 0 <= start <= start + size <= file.stat().st_size:
                raise damaged(f"{file.name} is shorter than declared")
            values = np.fromfile(file, dtype, math.prod(shape), offset=start)
        if shape and values.size != math.prod(shape):
            raise damaged("an array has not the size it declares")
        return values.reshape(shape or values.shape)


def _text(item: Element) -> str:
    return (item.text or "").strip()


def _axes(slab: str) -> list[list[int]]:
    """The start, stop and step along each axis, from "starts:steps:counts:sizes"."""
    rows = [[int(word) for word in part.split()] for part in slab.split(":")[:3]]
    axes = zip(*rows, strict=True)
    return [[start, start + step * count, step] for start, step, count in axes]
