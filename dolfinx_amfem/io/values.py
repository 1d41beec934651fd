"""What a file or a picture can show of a result, a solution, some functions or a mesh."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_amfem.fem.fields import owned_values
from dolfinx_amfem.mesh.bend_host import forget_if_moved
from dolfinx_amfem.mesh.checks import check_kind
from dolfinx_amfem.mesh.domain import Domain, state_of


class Content(NamedTuple):
    """Named fields on one mesh, and what else is known of them.

    Attributes:
        fields: None of them is mixed: the parts of a mixed `w` are `w_0`, `w_1` and so on.
    """

    mesh: Mesh
    fields: dict[str, fem.Function]
    domain: Domain | None = None
    solution: Any = None
    estimate: Any = None


def is_content(source: Any) -> bool:
    """Whether this is one thing to show, and not a series of them."""
    if isinstance(source, list | tuple) and all(isinstance(f, fem.Function) for f in source):
        return 0 < len({function.name for function in source}) == len(source)
    return isinstance(source, fem.Function | Mapping) or not hasattr(source, "__iter__")


def content_of(source: Any) -> Content:
    """Read a result, a solution, a function, a list or dict of functions, a domain or a mesh."""
    if isinstance(source, Content):
        return source
    if hasattr(source, "solution") and hasattr(source, "estimate"):
        return content_of(source.solution)._replace(estimate=source.estimate)
    if hasattr(source, "fields") and hasattr(source, "domain"):
        return Content(source.domain.mesh, _unmixed(source.fields), source.domain, source)
    if isinstance(source, Domain):
        return Content(source.mesh, dict(source.fields), source)
    if isinstance(source, Mesh):
        check_kind(source)
        forget_if_moved(source)
        return Content(source, {})
    if isinstance(source, fem.Function):
        source = [source]
    if isinstance(source, list | tuple) and is_content(source):
        source = {function.name: function for function in source}
    if not (isinstance(source, Mapping) and source):
        raise TypeError(
            "Expected what adapt, levels or solve gives, a Function or a dict of Functions by "
            f"name; not {type(source).__name__}."
        )
    fields = _unmixed(source)
    mesh, *others = (function.function_space.mesh for function in fields.values())
    if any(other is not mesh for other in others):
        raise ValueError("The Functions live on different meshes. Bring them to one with transfer.")
    return content_of(mesh)._replace(fields=fields)


def sheets_of(content: Content) -> Mapping[Any, Any]:
    """The sheets of its problem by tag. If there are any, its solution has `in_sheets`."""
    return getattr(getattr(content.solution, "problem", None), "sheets", None) or {}


def _unmixed(fields: Mapping[str, fem.Function]) -> dict[str, fem.Function]:
    result: dict[str, fem.Function] = {}
    for name, function in fields.items():
        if not (isinstance(name, str) and isinstance(function, fem.Function)):
            raise TypeError(
                f"Expected Functions by name, but {name!r} is a {type(function).__name__}."
            )
        parts = {name: function}
        if (element := function.ufl_element()).is_mixed:
            count = element.num_sub_elements
            parts = _unmixed({f"{name}_{i}": function.sub(i) for i in range(count)})
        if twice := parts.keys() & result.keys():
            raise ValueError(f"Two fields would be called {min(twice)!r}. Rename one.")
        result |= parts
    return result


def cell_values(content: Content) -> dict[str, np.ndarray]:
    """The indicators, the tags and the rank of the owned cells."""
    mesh, estimate, values = content.mesh, content.estimate, {}
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    if estimate is not None:
        total = estimate.eta_squared
        for name, function in {total.name: total, **estimate.parts}.items():
            values[name] = owned_values(function)
    if content.domain is not None and content.domain.cell_tags is not None:
        values["cell_tags"] = state_of(content.domain).cell_tags.shown()[:owned]
    return values | {"rank": np.full(owned, mesh.comm.rank, np.int32)}
