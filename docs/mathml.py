"""A Sphinx extension that turns LaTeX into MathML at the build, so that the site needs no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

# The converter leaves these without the spaces that TeX gives them, or with too many.
SPACING = {
    "<mi>&#x0007E;</mi>": "<mo>&#x223C;</mo>",
    r"<m[io]>(log|exp|logit)</m[io]>(?=<m[in]>|<mfrac>|<msu)": r'<mo lspace="0.17em" rspace="0.17em">\1</mo>',
    "<mo[^>]*>(&#x0007C;|&#x02016;)</mo>": r'<mo stretchy="false" lspace="0.06em" rspace="0.06em">\1</mo>',
}


def typeset(latex: str, display: str, node: nodes.Element) -> str:
    # The converter knows only the outer form of this environment.
    markup = convert(latex.replace("{aligned}", "{align*}"), display=display)
    # It passes a command that it does not know through as text.
    if unknown := re.search(r"\\[A-Za-z]+|<mi>&", markup.replace("<mi>&#", "")):
        logging.getLogger(__name__).warning("cannot typeset %s in %s", unknown[0], latex, location=node)
    for pattern, replacement in SPACING.items():
        markup = re.sub(pattern, replacement, markup)
    return markup


def visit_inline(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(typeset(node.astext(), "inline", node))
    raise nodes.SkipNode


def visit_block(translator: HTML5Translator, node: nodes.math_block) -> None:
    for equation in filter(str.strip, node.astext().split("\n\n")):
        if "\\\\" in equation and "\\begin" not in equation:
            equation = rf"\begin{{aligned}}{equation}\end{{aligned}}"
        translator.body.append(f'<div class="equation">{typeset(equation, "block", node)}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
