"""Draw on rank 0, and save."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_amfem.core.files import replacing
from dolfinx_amfem.core.parallel import collective

type Target = str | os.PathLike[str] | None


def picture(comm: MPI.Intracomm, draw: Callable[[Any], None], ax: Any, path: Target) -> Any:
    """The axes on rank 0 after drawing into them, and None elsewhere. Collective."""
    with collective(comm):
        if comm.rank == 0:
            if ax is None:
                from matplotlib import figure, pyplot

                # A figure that only goes to a file needs no window, and is not left open.
                ax = (figure.Figure if path else pyplot.figure)(layout="constrained").add_subplot()
            draw(ax)
            if path:
                kind = Path(path).suffix[1:].lower() or "png"
                with replacing(Path(path)) as draft:
                    ax.figure.savefig(draft, dpi=150, bbox_inches="tight", format=kind)
    return ax if comm.rank == 0 else None
