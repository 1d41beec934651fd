"""Choose among the meshes of a file, and among the cell arrays that could hold the tags."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from dolfinx_amfem.mesh.raw import BadMesh

# What programs call their tags, and which value stands for none.
_USUAL = {
    "gmsh:physical": 0,
    "cell_tags": None,
    "facet_tags": None,
    "name_to_read": None,
    "medit:ref": None,
    "MaterialIDs": None,
    "MaterialID": None,
    "CellEntityIds": -1,
}
_LIKE_TAGS = re.compile(
    r"tag|mark|material|region|domain|zone|boundar|physical|label|group|attribute|facies|:ref", re.I
)
_BOOKKEEPING = re.compile(
    r"^vtk|gmsh:(geometrical|dim_tags)|(elem(ent)?|cell|face)_?ids?$|global|^(mpi_?)?rank$"
    r"|^partition|^proc(ess(or)?)?_?(id)?$",
    re.I,
)


class Choice:
    """What the user has chosen, and what the files of one mesh have offered so far.

    Args:
        wanted: The arrays with the tags; None to go by their names and types.
        mesh_name: One of several meshes; None if there should be only one.
    """

    def __init__(self, wanted: Collection[str] | None, mesh_name: str | None) -> None:
        self._wanted, self.mesh_name = wanted, mesh_name
        self._seen: dict[str, None] | None = None
        self._meshes: list[str] = []

    def mesh(self, names: Collection[str]) -> str:
        """The one to read among the meshes of a file."""
        self._meshes += names
        if self.mesh_name is not None and self.mesh_name in names:
            return self.mesh_name
        if len(names) > 1:
            self.check_mesh()
            raise BadMesh(f"it holds several meshes. For mesh=, choose from {list(names)}")
        return next(iter(names))

    def check_mesh(self) -> None:
        """Refuse the name of a mesh that no file so far has."""
        if self.mesh_name not in (None, *self._meshes):
            known = f"For mesh=, choose from {self._meshes}"
            remedy = known if any(self._meshes) else "Its one mesh has no name, so leave out mesh="
            raise BadMesh(f"it has no mesh {self.mesh_name!r}. {remedy}")

    def tags(
        self, arrays: Mapping[str, np.ndarray], notes: list[str]
    ) -> tuple[str, np.ma.MaskedArray] | None:
        """The name and the tags of the one among these arrays for the same elements, if any."""
        self._seen = (self._seen or {}) | dict.fromkeys(arrays)
        if self._wanted is not None:
            names = [name for name in self._wanted if name in arrays][:1]
            if names and not _are_whole(arrays[names[0]]):
                raise BadMesh(
                    f"its array {names[0]!r} is not one integer for each cell. Name another"
                )
        else:
            names = [name for name in arrays if _could_be_tags(name, arrays[name])]
            integers = [name for name in names if arrays[name].dtype.kind != "f"]
            names = [name for name in _USUAL if name in names][:1] or integers or names
        if len(names) > 1:
            notes.append(f"Any of the arrays {names} could hold the tags. Choose with tags=.")
        if len(names) != 1:
            return None
        return names[0], as_tags(arrays[names[0]], _USUAL.get(names[0]))

    def check_tags(self) -> None:
        """Refuse the name of an array that no file has. Formats with groups need no choice."""
        if self._seen is not None and (missing := set(self._wanted or ()) - set(self._seen)):
            raise BadMesh(
                f"it has no array {min(missing)!r}. For tags=, choose from {list(self._seen)}"
            )


def as_tags(values: np.ndarray, none: int | None = None) -> np.ma.MaskedArray:
    """Integer tags. Legacy DOLFIN writes the largest unsigned integer where there is none."""
    values = values.ravel()
    unset = np.isin(values.astype(float), [2.0**32 - 1, 2.0**64]) | (values == none)
    return np.ma.array(np.where(unset, 0, values).astype(np.int64), mask=unset)


def _are_whole(values: np.ndarray) -> bool:
    kind = values.dtype.kind
    with np.errstate(invalid="ignore"):
        return values.size == len(values) and kind in "iuf" and bool((values % 1 == 0).all())


def _could_be_tags(name: str, values: np.ndarray) -> bool:
    """A pressure can be a whole number by chance, so real numbers need a telling name."""
    if not _are_whole(values):
        return False
    if name in _USUAL:
        return True
    is_likely = values.dtype.kind in "iu" or _LIKE_TAGS.search(name) is not None
    return is_likely and not _BOOKKEEPING.search(name)
