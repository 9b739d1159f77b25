"""Sphinx's settings for `make docs`.

The source folder is the repository's root, so that the pages' relative links mean the same here as
on GitHub.
"""

import sys
from importlib import resources
from pathlib import Path

import mace

sys.path.insert(0, str(Path(__file__).parent))

project = "sparse-mace"
release = mace.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "anchors",
    "formulas",
    "generated",
]

root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "data/results/*.md"]
exclude_patterns = [".*", "build"]  # not worth searching

myst_enable_extensions = ["dollarmath", "strikethrough"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
myst_dmath_allow_space = myst_dmath_allow_digits = False  # as on GitHub, "$5 or $6" is no formula
smartquotes = False  # they would turn the prime of X' into a quote, and --flag into a dash
highlight_language = "text"

default_role = "py:obj"  # `name` in a docstring is code, and a link if it is a public name
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False  # each member has its own entry
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_math_renderer = "mathml"
html_static_path = ["static", str(resources.files("ziamath") / "fonts/STIXTwoMath-Regular.ttf")]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
