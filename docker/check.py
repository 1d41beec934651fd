"""What `make check-image` runs inside the image."""

import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.etree import ElementTree

import numpy as np
import pyvista
from matplotlib.image import imread

DEMO = "/opt/amfem/demos/demo_channel.py"  # it asserts its own flow rates
PICTURES = ("initial_mesh", "mesh", "flow_net", "flux")
AREA = 3 * 1 - np.pi * 0.22**2  # of the channel without its cylinder


def compiled() -> set[Path]:
    """The libraries in the cache of forms."""
    return set(Path(os.environ["XDG_CACHE_HOME"]).rglob("*.so"))


def check_files(output: Path, ranks: int) -> None:
    """The pictures show something, and ParaView's file has a flux on the whole channel."""
    for name in PICTURES:
        assert imread(output / f"channel_{name}.png").std() > 0.05, f"{name} is blank"
    step = ElementTree.parse(output / "channel.pvd").findall(".//DataSet")[-1]
    grid = pyvista.read(output / step.attrib["file"])
    assert np.isclose(grid.area, AREA, rtol=1e-3), f"{grid.area} on {ranks} ranks"
    assert np.isfinite(grid["flux"]).all() and grid["flux"].any()


assert os.getuid() != 0, "The image runs as root."
for ranks in (1, 2):
    before = compiled()
    with TemporaryDirectory() as folder:
        command = ["mpiexec", "-n", str(ranks), "python3", DEMO]
        subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, check=True, timeout=600)
        check_files(Path(folder, "output"), ranks)
    assert compiled() == before, f"The run on {ranks} ranks had to compile {compiled() - before}."
