"""A Sphinx extension that sets the package's plain docstrings and its signatures for the site."""

import re
from typing import Any

from sphinx.application import Sphinx

# A lone letter or a closing norm with an index, as in σ_h or b_(n−1); or any power, as in K^(−1/2).
INDEX = re.compile(r"(?:(?<![A-Za-z\d_.])([^\W\d_])|(‖))_(?:\(([^)]+)\)|([^\W_]{1,6})\b)")
POWER = re.compile(r"\^(?:\(([^)]+)\)|([\w.]*\w))")
CODE = re.compile(r"(`+[^`]*`+|\"[^\"]*\")")


def typeset(text: str) -> str:
    """Prose with its indices, powers and links to the manual in reStructuredText."""
    text = INDEX.sub(lambda m: rf"{m[1] or m[2]}\ :sub:`{m[3] or m[4]}`\ ", text)
    text = POWER.sub(lambda m: rf"\ :sup:`{m[1] or m[2]}`\ ", text)
    return re.sub(r"\bdocs/(\w+)\.md", r":doc:`\1`", text)


def set_docstring(
    app: Sphinx, kind: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Typeset all but code, and drop the modules of types."""
    for i, line in enumerate(lines):
        if line.startswith((":type", ":vartype", ":rtype")):
            lines[i] = re.sub(r"~?\b(\w+\.)+", "", without_variables(line) or "")
        elif not line.lstrip().startswith((">>>", "...")):
            field, text = re.fullmatch(r"(:[^:]+:|)(.*)", line).groups()
            parts = CODE.split(re.sub(r"^ (?=\w\. )", r" \\", text))  # "f. It is" starts no list
            parts[::2] = map(typeset, parts[::2])
            # `Function`s needs an escape before its s.
            lines[i] = field + re.sub(r"(`\w+`)s\b", r"\1\\ s", "".join(parts))


def without_variables(text: str | None) -> str | None:
    """A type without the variable S, which stands for the problem's kind of solution."""
    return text and re.sub(r"\bS\b", "AnySolution", re.sub(r"\[S(: [^]]*)?\]", "", text))


def set_signature(app: Sphinx, *arguments: Any) -> tuple[str | None, str | None]:
    """The parameters and the result, which are the event's last two arguments."""
    return without_variables(arguments[-2]), without_variables(arguments[-1])


def setup(app: Sphinx) -> dict[str, Any]:
    """Register both steps, to run after Napoleon's."""
    app.connect("autodoc-process-docstring", set_docstring, priority=600)
    app.connect("autodoc-process-signature", set_signature, priority=600)
    return {"parallel_read_safe": True}
