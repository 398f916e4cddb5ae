"""Tables as text, HTML and LaTeX. Whatever is in a cell stays text."""

import html
import math
import re
from collections.abc import Iterable, Sequence

from jaxde._base import checks

Table = dict[str, list[str]]  # the cells under each heading
_LEFT_ALIGNED = "problem", "algorithm"
_COMMANDS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum"}
_COMMANDS |= {"<": "less", ">": "greater", "|": "bar"}


def as_cell(value: object, form: str = "{!s}") -> str:
    """NaN leaves it blank."""
    is_missing = isinstance(value, float) and math.isnan(value)
    return "" if is_missing else checks.printable(form.format(value), allowed="")


def as_text(table: Table) -> str:
    columns = []
    for heading, cells in table.items():
        width = max(map(len, [heading, *cells]))
        pad = str.ljust if heading in _LEFT_ALIGNED else str.rjust
        columns.append([pad(cell, width) for cell in (heading, "-" * width, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_html(table: Table) -> str:
    def row(tag: str, cells: Iterable[str]) -> str:
        sides = ["left" if heading in _LEFT_ALIGNED else "right" for heading in table]
        form = f'<{tag} style="text-align: {{}}">{{}}</{tag}>'
        return f"<tr>{''.join(map(form.format, sides, map(html.escape, cells)))}</tr>"

    body = "".join(row("td", cells) for cells in zip(*table.values(), strict=True))
    return f"<table><thead>{row('th', table)}</thead><tbody>{body}</tbody></table>"


def escape_latex(name: object) -> str:
    return re.sub(r"[&%$#_{}\\~^<>|\[*`]|-(?=-)", _escape_sign, as_cell(name))


def _escape_sign(found: re.Match) -> str:
    if (sign := found[0]) in _COMMANDS:
        return rf"\text{_COMMANDS[sign]}{{}}"
    # In braces a sign is neither an argument of the line break before it, nor part of a ligature.
    return rf"\{sign}" if sign in "&%$#_{}" else f"{{}}{sign}{{}}"


def as_tabular(*sections: Sequence[Sequence[str]]) -> str:
    """Rows of cells that are LaTeX already, with a rule around each section."""
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(sections[0][0]) - 1)}}}", r"\hline"]
    for rows in sections:
        lines += [*(" & ".join(row) + r" \\" for row in rows), r"\hline"]
    return "\n".join([*lines, r"\end{tabular}"])
