"""Sphinx settings. The build needs no network."""

import sys
import warnings
from pathlib import Path

import skad

sys.path.insert(0, str(Path(__file__).parent))

project, release = "skad", skad.__version__
copyright = "the skad developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "myst_parser",
    "sphinx_gallery.gen_gallery",
    "_generate",
]
exclude_patterns = ["_build"]
default_role = "literal"
html_theme, html_title = "furo", "skad"
html_show_sourcelink = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "download_all_examples": False,
    "show_signature": False,
    "write_computation_times": False,
    "within_subsection_order": "_generate.reading_order",
}
warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
