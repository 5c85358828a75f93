"""A user's text in matplotlib, which takes all between two dollar signs for mathematics."""

import re

from matplotlib.mathtext import MathTextParser

_DOLLAR = re.compile(r"(?<!\\)\$")
# Pandoc's rule: no space just inside the dollar signs, and no digit after the second.
_FORMULA = re.compile(r"(?<!\\)\$(?!\s)[^$]+(?<![\s\\])\$(?!\d)")


def caption(text: object) -> str:
    """`text`, escaped so that `$5 to $10` is drawn as written.

    A formula such as `$x^2$` is typeset.
    """
    text = "" if text is None else str(text)
    if not _DOLLAR.search(text):
        return text
    if not _DOLLAR.search(_FORMULA.sub("", text)) and _can_be_typeset(text):
        return text
    return _DOLLAR.sub(r"\\$", text)


def _can_be_typeset(text: str) -> bool:
    try:
        for line in text.splitlines():
            MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True
