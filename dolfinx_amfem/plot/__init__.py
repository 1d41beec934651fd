"""Pictures with Matplotlib, of a result or a solution of any problem, or of plain `Function`s.

Each function is collective, draws on rank 0 and returns the axes there, and None elsewhere. It
draws into `ax` or else a new figure, and saves that to `path` if one is given.

Flat pictures take these options as `**view`:

- `cut`: In 3D the plane to show, such as `("x", 0.5)`; by default the one halfway along z.
- `zoom`: The part to show, as `((left, right), (bottom, top))`. Colours and arrows follow it.
- `exaggeration`: The factor by which to stretch the vertical axis. By default only a sliver is
  stretched, and the axis says by how much.
- `length_unit`: The unit of the mesh, such as `"m"`, for the labels of the axes.
- `materials`: Whether to outline the cell tags, as is the default.
- `title`: A title in place of the field's name.

Pictures with a colour bar take these:

- `limits`: The ends of the bar, of which either may be None. By default a narrow peak is left out.
  The bar ends in a point wherever values lie beyond it.
- `log`: Whether the scale is logarithmic. By default it is for a magnitude that is far below its
  top in most of the picture. For values of both signs it is linear around zero.
- `label`: The text beside the bar, such as `"Head (m)"`.
- `cmap`: The name of one of Matplotlib's colour maps.
"""

from .body import surface, to_pyvista
from .cells import indicators, mesh
from .fields import field, flow_net, flux, potential
from .layers import sheets
from .rates import convergence
from .series import over_time

__all__ = [
    "convergence",
    "field",
    "flow_net",
    "flux",
    "indicators",
    "mesh",
    "over_time",
    "potential",
    "sheets",
    "surface",
    "to_pyvista",
]
