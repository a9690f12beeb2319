"""An MkDocs hook that turns formulas into MathML, which a browser draws without any script.

It also lowers and raises the indices that prose writes plainly, as in L_i and x^k.
"""

import html
import re

from latex2mathml.converter import convert

# Arithmatex leaves TeX in a span if it is inline, and in a div if it is displayed.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_NOT_PROSE = re.compile(r"(<code.*?</code>|<math.*?</math>|<[^>]*>)", re.DOTALL)
_SUBSCRIPT = re.compile(r"(?<=\b\w)_(ij|i|j)(?![A-Za-z0-9_])")
_SUPERSCRIPT = re.compile(r"\^([-−]?\w)\b")


def on_page_content(page_html, **_):
    def as_mathml(formula):
        tag, tex = formula.groups()
        mathml = convert(html.unescape(tex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    parts = _NOT_PROSE.split(_FORMULA.sub(as_mathml, page_html))
    parts[::2] = [
        _SUPERSCRIPT.sub(r"<sup>\1</sup>", _SUBSCRIPT.sub(r"<sub>\1</sub>", prose))
        for prose in parts[::2]
    ]
    return "".join(parts)
