"""Sphinx's settings. It reads the docstrings from the sources, so nothing needs to be compiled."""

import re
import sys
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "python"))

project = "hmglib-py"
release = re.search(r"hmglib VERSION (\S+)", (ROOT / "CMakeLists.txt").read_text())[1]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: the quotes of "h2" in a docstring must stay straight

default_role = "literal"
autodoc_mock_imports = ["hmglib_py._cpu", "mpi4py", "torch", "jax"]
autodoc_default_options = {
    "members": True,
    "special-members": "__call__",
    # Other names of matvec and rmatvec, and what scikit-learn adds to an estimator.
    "exclude-members": "matmat, rmatmat, set_fit_request, set_predict_request, set_score_request",
}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # an entry may have several names
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_copyright = html_copy_source = False

# The plain-text formulas of docstrings: Σ_j, K_nu, s^nu and 2^(1 - nu).
SCRIPT = re.compile(r"(?<![A-Za-z]{2})_(nu|[A-Za-z\d]|\{.*?\})(?![A-Za-z_])|\^(\(.*?\)|-?\w+)")
KINDS = {1: nodes.subscript, 2: nodes.superscript}  # by the group that matches


def set_scripts(app, document):
    """Turns them into subscripts and superscripts, except in code."""
    for docstring in document.findall(addnodes.desc_content):
        for text in list(docstring.findall(nodes.Text)):
            if not isinstance(text.parent, nodes.paragraph | nodes.inline):
                continue
            pieces = [
                KINDS[k % 3]("", piece.strip("(){}")) if k % 3 else nodes.Text(piece)
                for k, piece in enumerate(SCRIPT.split(text))
                if piece
            ]
            text.parent.replace(text, pieces)


def setup(app):
    app.connect("doctree-read", set_scripts)
