"""Tables for a terminal and for a notebook. Whatever is in a cell stays plain text."""

import html
from typing import NamedTuple


class Table(NamedTuple):
    """Rows of text under a header. The first `names` columns are set left, the others right."""

    header: list[str]
    rows: list[list[str]]
    names: int

    def text(self) -> str:
        lines = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        sides = ["<" if place < self.names else ">" for place in range(len(widths))]
        pattern = "  ".join(f"{{:{s}{w}}}" for s, w in zip(sides, widths, strict=True))
        return "\n".join(pattern.format(*line).rstrip() for line in lines)

    def html(self) -> str:
        def row(tag: str, cells: list[str]) -> str:
            sides = ["left" if place < self.names else "right" for place in range(len(cells))]
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align: {side}">{html.escape(printable(cell))}</{tag}>'
                    for side, cell in zip(sides, cells, strict=True)
                )
            )

        body = "".join(row("td", cells) for cells in self.rows)
        return f"<table><thead>{row('th', self.header)}</thead><tbody>{body}</tbody></table>"


def as_text(parts: list[Table | str]) -> str:
    """Tables and paragraphs, for a terminal."""
    return "\n\n".join(p.text() if isinstance(p, Table) else printable(p, "\n") for p in parts)


def as_html(parts: list[Table | str]) -> str:
    """The same for a notebook. The classes keep MathJax off a name with dollar signs."""
    body = (p.html() if isinstance(p, Table) else f"<p>{html.escape(p)}</p>" for p in parts)
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(body)}</div>'


def printable(text: str, allowed: str = "") -> str:
    """With line breaks and terminal codes spelled out."""
    return "".join(c if c.isprintable() or c in allowed else repr(c)[1:-1] for c in text)
