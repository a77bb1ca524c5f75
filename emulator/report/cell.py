"""Pieces of HTML for the output of a notebook's cell.

That output joins a page that is not ours, and many viewers strip style sheets and scripts from it. So every
style is an attribute, and a chart is an image that carries its own. Colours are given in full, since the
page may be dark. All text is escaped and cut to a bounded length here.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Literal

from emulator.report.chart import HEIGHT, MOST_IN_LEGEND, WIDTH, Chart, colour
from emulator.words import shortened

Tone = Literal["good", "fair", "bad"]

_MOST_LINES = 24
_LINE_CHARACTERS = 2000
_CELL_CHARACTERS = 80
_TRACEBACK_CHARACTERS = 8000
_INKS = {"good": "#17794d", "fair": "#a86200", "bad": "#c22b2b"}
_WASHES = {"good": "#eef8f2", "fair": "#fff7e8", "bad": "#fdf0f0"}
_FONT = "system-ui, sans-serif"
_WRAPPED = "white-space:pre-wrap;overflow-wrap:anywhere"
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # XML cannot hold these


def whole(pieces: Iterable[str]) -> str:
    """The output of a cell. Its classes keep MathJax from taking a user's dollar signs for formulas."""
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:{WIDTH}px;padding:10px;text-align:left;'
        f'background:#fff;color:#1c2530;font:14px/1.5 {_FONT}">{"".join(pieces)}</div>'
    )


def verdict(
    tone: Tone, headline: str, warnings: Sequence[str], findings: Sequence[str], traceback: str | None = None
) -> str:
    """A coloured box with a headline, and under it the warnings in bold and then the findings."""
    items = _items(warnings, "font-weight:600") + _items(findings, "")
    details = ""
    if traceback:
        details = (
            f'<pre style="margin:8px 0 0;padding:8px;background:#fff;color:inherit;{_WRAPPED}">'
            f"{_text(traceback[-_TRACEBACK_CHARACTERS:], _TRACEBACK_CHARACTERS)}</pre>"
        )
    return (
        f'<div style="padding:10px 14px;border-left:5px solid {_INKS[tone]};background:{_WASHES[tone]}">'
        f'<div style="color:{_INKS[tone]};font-size:16px;font-weight:600;{_WRAPPED}">{_text(headline)}</div>'
        f'<ul style="margin:4px 0 0;padding-left:20px">{items}</ul>{details}</div>'
    )


def _items(lines: Sequence[str], style: str) -> str:
    shown = list(lines[:_MOST_LINES])
    if len(lines) > _MOST_LINES:
        shown.append(f"… and {len(lines) - _MOST_LINES:,} more")
    return "".join(f'<li style="{_WRAPPED};{style}">{_text(line)}</li>' for line in shown)


def heading(text: str) -> str:
    return f'<div style="margin-top:12px;font-weight:600">{_text(text)}</div>'


def caption(text: str) -> str:
    return f'<div style="margin-top:4px;color:#5c6b7a;font-size:13px;{_WRAPPED}">{_text(text)}</div>'


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row has the columns' titles."""
    titles, *body = rows

    def line(tag: str, cells: Sequence[str], background: str) -> str:
        style = f"padding:3px 10px;border-bottom:1px solid #edf0f3;text-align:right;background:{background}"
        parts = (f'<{tag} style="{style}">{_text(cell, _CELL_CHARACTERS)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(parts)}</tr>"

    lines = [line("th", titles, "#f4f6f8"), *(line("td", row, "#fff") for row in body)]
    return (
        '<div style="margin:10px 0;overflow-x:auto">'
        '<table style="margin:0;border-collapse:collapse;table-layout:auto;color:inherit;font-size:13px">'
        f"{''.join(lines)}</table></div>"
    )


def legend(names: dict[int, str]) -> str:
    """The colours of nodes, which are given by their index."""
    if len(names) > MOST_IN_LEGEND:
        return ""
    entries = (
        f'<span style="margin-right:10px;white-space:nowrap"><span style="color:{colour(node)}">●</span> '
        f"{_text(name, _CELL_CHARACTERS)}</span>"
        for node, name in names.items()
    )
    return f'<div style="font-size:13px">{" ".join(entries)}</div>'


def chart(drawn: Chart) -> str:
    style = escape(Path(__file__).with_name("page.css").read_text(encoding="utf-8"), quote=False)
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" font-family="{_FONT}" '
        f'viewBox="0 0 {WIDTH} {HEIGHT}"><style>{style}</style>{_printable(drawn.svg())}</svg>'
    )
    return image(svg.encode(), "image/svg+xml", f"{drawn.label} over time")


def image(data: bytes, media_type: str, description: str, width: int = WIDTH) -> str:
    source = f"data:{media_type};base64,{base64.b64encode(data).decode()}"
    style = "display:block;margin:0;max-width:100%;height:auto"
    return f'<img alt="{_text(description)}" width="{width}" style="{style}" src="{source}">'


def _text(text: str, most: int = _LINE_CHARACTERS) -> str:
    return escape(_printable(shortened(text, most)))


def _printable(text: str) -> str:
    return _UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text)
