"""Small tables as HTML, for notebooks and reports. Everything in them stays text."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape
from typing import TypeAlias

Row: TypeAlias = tuple[str, str]  # A label and its value.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # Or a notebook typesets between dollar signs.
_LEFT = 'style="text-align:left"'


def figure(value: float) -> str:
    """A number to six digits or so, with no exponent for a head count."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def rows_as_html(rows: Iterable[Row], caption: str = "") -> str:
    """A table of labels and values."""
    lines = [f'<table class="rows {_NO_MATHEMATICS}">']
    lines += [f"<caption {_LEFT}>{escape(caption)}</caption>"] if caption else []
    for label, value in rows:
        head = f'<th scope="row" {_LEFT}>{escape(label)}</th>'
        lines.append(f"<tr>{head}<td {_LEFT}>{escape(value)}</td></tr>")
    return "\n".join([*lines, "</table>"])
