"""A report made of paragraphs and tables, which prints as plain text and shows as HTML in a notebook."""

import html
import math
import textwrap
from typing import NamedTuple

_LINE_WIDTH = 100  # of a paragraph, in characters
_GAP = "  "  # between two columns
_ERROR_DIGITS = 3  # a value is shown down to this digit of its error
_MOST_DIGITS = 8  # of a value, which is about what float32 holds
_LEAST_ERROR = 1e-6  # relative to the value. A smaller error's last digit would lie beyond those
_MOST_DECIMALS = 8  # beyond which an exponent is easier to read


class Table(NamedTuple):
    """A table of strings. Its first column names the rows."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def text(self) -> str:
        """Return it as plain text, with the first column aligned to the left and the others to the right."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]

        def line(row: list[str]) -> str:
            numbers = [cell.rjust(width) for cell, width in zip(row[1:], widths[1:], strict=True)]
            return _GAP.join([row[0].ljust(widths[0]), *numbers]).rstrip()

        rule = "-" * (sum(widths) + len(_GAP) * (len(widths) - 1))
        return "\n".join([self.title, line(self.header), rule, *map(line, self.rows)])

    def html(self) -> str:
        """Return it as an HTML table."""
        caption = f'<caption style="caption-side: top; text-align: left">{html.escape(self.title)}</caption>'
        head = _html_row(self.header, "th")
        body = "".join(_html_row(row, "td") for row in self.rows)
        return f"<table>{caption}<thead>{head}</thead><tbody>{body}</tbody></table>"


def _html_row(cells: list[str], tag: str) -> str:
    """Return one row of an HTML table, with each cell in this tag."""
    tagged = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{tagged}</tr>"


class Summary(str):
    """A string, which a notebook shows as tables."""

    _html: str

    @classmethod
    def of(cls, parts: list[Table | str]) -> "Summary":
        """Return the report that has these tables and paragraphs, in this order."""
        as_text = []
        as_html = []
        for part in parts:
            if isinstance(part, str):
                as_text.append(textwrap.fill(part, _LINE_WIDTH))
                as_html.append(f"<p>{html.escape(part)}</p>")
            else:
                as_text.append(part.text())
                as_html.append(part.html())
        report = cls("\n\n".join(as_text))
        report._html = "\n".join(as_html)
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def rounded(value: float, error: float) -> str:
    """Return a value as text, down to the third digit of its error, or with eight digits if that is no guide."""
    if not (math.isfinite(value) and _LEAST_ERROR * abs(value) < error < math.inf):
        return f"{value:.{_MOST_DIGITS}g}"
    last_place = math.floor(math.log10(error)) - (_ERROR_DIGITS - 1)  # the power of ten of the last digit shown
    if -_MOST_DECIMALS <= last_place <= 0:
        return f"{value:.{-last_place}f}"
    first_place = math.floor(math.log10(abs(value) or error))
    return f"{value:.{max(first_place - last_place, 0)}e}"


def number_of(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 target" or "3 targets"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
