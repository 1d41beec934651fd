"""The manual as a site. `make docs` builds it into build/docs, and runs the demos for it."""

import sys
import tomllib
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE / "_ext"))

project = "dolfinx_amfem"
author = "The dolfinx_amfem developers"
copyright = f"2026, {author}"
release = tomllib.loads((HERE.parent / "pyproject.toml").read_text("utf-8"))["project"]["version"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",  # the site needs no network, to build or to read
    "reference",
    "sources",
    "tutorials",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
default_role = "literal"
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = False

# The command lines of the demos that take one. They keep the long runs short.
tutorial_arguments = {
    "demo_mesh_file": ["--dirichlet", "inlet=1", "outlet=0", "--permeability", "clay=1e-4"],
    "demo_spe10": ["--max-dofs", "250000"],
    "demo_theory": ["--domains", "holes"],
}

# The pictures of the front page, each in the folder of the demo that draws it.
tutorial_pictures = {
    "demo_dam/dam_flow_net.png": "Seepage under a dam",
    "demo_fractures/fractures_head.png": "A fracture network and a fault",
    "demo_thermal_bridge/bridge_isotherms.png": "A thermal bridge",
    "demo_spe9/spe9_k.png": "A reservoir from a raster",
    "demo_fichera/fichera_flux.png": "Refinement at singular edges",
    "demo_torus/torus_body.png": "The harmonic field of a torus",
}
