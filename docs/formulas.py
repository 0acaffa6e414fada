"""A hook for MkDocs that turns the pages' LaTeX into MathML, which browsers draw by themselves.

The usual way is a script from the web, and the site must also work from the disk and offline.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert

# The extension `arithmatex` wraps an inline formula in a span, and a displayed one in a div.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(page_html: str, **_: Any) -> str:
    """The HTML of a page, with MathML in place of each formula."""
    return _FORMULA.sub(_as_mathml, page_html)


def _as_mathml(match: re.Match[str]) -> str:
    tag, latex = match.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'
