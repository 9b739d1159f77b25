"""Turn formulas into MathML during the build, so that reading them needs no script or network."""

import re

from docutils import nodes
from docutils.utils.math import MathError
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_ACCENT = r"\\(?:(?:wide)?(?:hat|tilde)|bar|dot|overline)\b"
_ARGUMENT = r"\{(?:[^{}]|\{[^{}]*\})*\}|\\[A-Za-z]+|\w"
# Spellings that docutils would silently set otherwise than TeX does, and their safe equivalents.
_RESPELT = {
    r"^`|`$": "",  # GitHub's other way to mark a formula, $`x`$
    rf"{_ACCENT}\s*(?:{_ARGUMENT})": r"{\g<0>{}}",  # or a subscript would go beneath the letter
    r"(\\[dt]?frac)\s*(\d)\s*(\d)": r"\1{\2}{\3}",  # or the two digits would be one number
    r"\\(?:log|ln|det|exp)(?=\s+[\w\\]|\\[A-Za-z])": r"\g<0>\\,",  # or no space would follow
}
_log = logging.getLogger(__name__)


def _write(translator: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    tex = node.astext()
    for pattern, replacement in _RESPELT.items():
        tex = re.sub(pattern, replacement, tex)
    try:
        mathml = tex2mathml(tex, as_block=isinstance(node, nodes.math_block))
    except MathError as error:
        _log.warning("in the formula %s: %s", node.astext(), error, location=node)
    else:
        translator.body.append(
            mathml.replace("<mo>'</mo>", '<mi mathvariant="normal">\N{PRIME}</mi>')
        )
    raise nodes.SkipNode


def _find_stray_marks(app: Sphinx, doctree: nodes.document) -> None:
    """Without blank lines around it, a displayed formula would stay as plain text."""
    for paragraph in doctree.findall(nodes.paragraph):
        if any(isinstance(part, nodes.Text) and "$$" in part for part in paragraph):
            _log.warning("a formula in $$ needs a blank line before and after", location=paragraph)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
    app.connect("doctree-read", _find_stray_marks)
