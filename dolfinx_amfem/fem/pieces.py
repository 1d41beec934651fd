"""Share cells or boundary facets out among the pieces of data that is given by tag."""

from typing import Any

import numpy as np

from dolfinx_amfem.core.parallel import collective
from dolfinx_amfem.mesh.domain import Domain, state_of

type Piece = tuple[str, Any, np.ndarray]
"""What messages call a datum, the datum, and the cells or slots that it covers."""


def cover(
    given: list[tuple[Any, str, Any]], domain: Domain, kind: str, entities: np.ndarray
) -> tuple[list[Piece], np.ndarray]:
    """Share `entities` of `domain` out among the pieces, and return those that are left too.

    `given` has the tag, the name and the datum of each piece; the tag `...` takes the rest. The
    entities are cells if `kind` is "cell", and otherwise boundary slots. Collective.
    """
    mesh = state_of(domain).mesh
    tags = state_of(domain).cell_tags if kind == "cell" else state_of(domain).facet_tags
    taken_by = np.full(len(entities), -1)
    with collective(mesh.comm):
        for i, (tag, name, _) in enumerate(given):
            if tag is ...:
                continue
            selected = tags.select(tag).ravel()
            members = selected[entities]
            if members.sum() < selected.sum():
                raise ValueError(
                    f"{name} lies in part or in whole on interior facets. Boundary data needs a "
                    "tag of the boundary alone; see Domain.tag_boundary."
                )
            if (twice := np.flatnonzero(members & (taken_by >= 0))).size:
                near = mesh.geometry.near_cell if kind == "cell" else mesh.geometry.near_facet
                raise ValueError(
                    f"The {kind} at {near(entities[twice[0]])} is covered twice, by "
                    f"{given[taken_by[twice[0]]][1]} and {name}. Use tags that do not overlap."
                )
            taken_by[members] = i
    for i, (tag, _, _) in enumerate(given):
        if tag is ...:
            taken_by[taken_by < 0] = i
    covered = [(name, datum, entities[taken_by == i]) for i, (_, name, datum) in enumerate(given)]
    return covered, entities[taken_by < 0]
