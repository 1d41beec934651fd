"""Which field a picture shows, and which number of each of its values."""

from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_amfem.core.parallel import sum_over_ranks
from dolfinx_amfem.fem.evaluation import values_in_cells
from dolfinx_amfem.fem.reference import barycentric
from dolfinx_amfem.io.values import Content, sheets_of
from dolfinx_amfem.mesh.bend_host import shape_of

type Component = int | tuple[int, ...] | None


def named(
    content: Content, name: str | None, component: Component
) -> tuple[str, fem.Function, Any]:
    """The title, the field of this name or else the first, and the index of the component."""
    name = next(iter(content.fields), None) if name is None else name
    if name not in content.fields:
        raise ValueError(
            f"There is no field {name!r}. The fields are {list(content.fields)}; a file to save "
            "to is given as path."
        )
    function = content.fields[name]
    if component is None:
        return name, function, ()
    index = component if isinstance(component, tuple) else (component,)
    if index not in list(np.ndindex(function.ufl_shape)):
        raise ValueError(
            f"{name!r} has values of shape {function.ufl_shape}, and no component {component}."
        )
    return f"{name}{list(index)}", function, index


def sizes_of(values: np.ndarray) -> np.ndarray:
    """Scalars as they are, and the magnitudes of vectors and tensors."""
    return (
        np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim)))) if values.ndim > 1 else values
    )


def degree_of(function: fem.Function) -> int:
    """The highest degree of its polynomials."""
    return function.ufl_element().embedded_superdegree


def first(content: Content, name: str, shape: tuple[int, ...]) -> dict[str, fem.Function]:
    """The field of a name, or else the first of a shape, if there is any."""
    names = [name for name, function in content.fields.items() if function.ufl_shape == shape]
    return {name: content.fields[name] for name in ([name] if name in names else names[:1])}


def only_flux(content: Content) -> Content:
    """The content with the flux alone, or else with the first vector."""
    if found := first(content, "flux", (content.mesh.topology.dim,)):
        return content._replace(fields=found)
    raise ValueError(f"None of the fields {list(content.fields)} is a vector. Use plot.field.")


def only_potential(content: Content) -> Content:
    """The content with the best potential alone, or else with the first scalar. Collective."""
    if hasattr(content.solution, "postprocessed_potential"):
        broken = content.solution.postprocessed_potential()
        potential = broken if sheets_of(content) else _joined(broken)  # a mean would blur a jump
        return content._replace(fields={"potential": potential})
    if found := first(content, "potential", ()):
        return content._replace(fields=found)
    raise ValueError(f"None of the fields {list(content.fields)} is a scalar. Use plot.field.")


def _joined(broken: fem.Function) -> fem.Function:
    """The mean of the cells' values at each node, so that contours do not break. Collective."""
    space = fem.functionspace(broken.function_space.mesh, ("Lagrange", degree_of(broken)))
    cells, joined = np.arange(len(shape_of(space.mesh).roots)), fem.Function(space)
    values = values_in_cells(broken, cells, barycentric(space.element.interpolation_points))
    dofs, size = space.dofmap.list[cells].ravel(), len(joined.x.array)
    sums = np.column_stack([np.bincount(dofs, values.ravel(), size), np.bincount(dofs, None, size)])
    sums = sum_over_ranks(space.dofmap.index_map, sums.astype(float))
    joined.x.array[:] = sums[:, 0] / sums[:, 1]
    return joined
