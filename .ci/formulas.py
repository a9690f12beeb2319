"""An MkDocs hook that turns formulas into MathML, which a browser draws without any script."""

import html
import re

from latex2mathml.converter import convert

# Arithmatex leaves TeX in a span if it is inline, and in a div if it is displayed.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html, **_):
    def as_mathml(formula):
        tag, tex = formula.groups()
        mathml = convert(html.unescape(tex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _FORMULA.sub(as_mathml, page_html)
