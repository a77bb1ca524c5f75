"""The pieces of HTML that the report's sections are made of. All text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import chain, islice, repeat
from operator import eq, itemgetter
from pathlib import Path

from emulator.model.network import Network
from emulator.report.chart import MOST_IN_LEGEND, colour

Row = Mapping[str, object]
"""A table's cells, by the titles of their columns. The first says what the row is about."""


class Html(str):
    """Markup. Any other string in a table's cell is text, and is escaped."""


def page(title: str, sections: Iterable[str], script: str = "") -> str:
    """A whole file, which needs no other."""
    style = Path(__file__).with_name("page.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f"<title>{cell(title)}</title><style>{style}</style></head>\n<body><main>\n"
        + "\n".join(sections)
        + f"\n</main><script>{script}</script></body></html>\n"
    )


def section(title: str, caption: str, body: str) -> str:
    return f'<section><h2>{title}</h2><p class="caption">{escape(caption)}</p>{body}</section>'


def named(network: Network, name: str) -> Html:
    """A node's name, after a dot of its colour."""
    return Html(f'<i class="swatch" style="background:{colour(network.index[name])}"></i>{escape(name)}')


def rest(total: int, most: int, where: str) -> str:
    """A sentence to add to the caption of a table that is cut short."""
    return f" These are the first {most} of {total:,}: see {where}." if total > most else ""


def table(rows: Sequence[Row], text: int = 1) -> Html:
    """The first `text` columns are set left. A column with nothing in it is left out."""
    columns = {
        title: ' class="text"' if at < text else ""
        for at, title in enumerate(rows[0])
        if any(row[title] is not None for row in rows)
    }

    def line(tag: str, cells: Iterable[object]) -> str:
        parts = (
            f"<{tag}{style}>{cell(each)}</{tag}>" for style, each in zip(columns.values(), cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "\n".join(line("td", (row[title] for title in columns)) for row in rows)
    head = line("th", columns)
    return Html(f'<div class="scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>')


def pairs(values: Row) -> Html:
    """Names, each with its value beside it."""
    items = (f"<dt>{cell(name)}</dt><dd>{cell(value)}</dd>" for name, value in values.items())
    return Html(f"<dl>{''.join(items)}</dl>")


def table_of_differences(rows: Sequence[Row], most: int, everyone: str, text: int = 1) -> str:
    """What all the rows have in common, said once under the title `everyone`, and a table of the rest."""
    columns = {title: map(itemgetter(title), rows) for title in rows[0]}
    return columns_of_differences(columns, most, everyone, text)


def columns_of_differences(
    columns: Mapping[str, Iterator[object]], most: int, everyone: str, text: int = 1
) -> str:
    """The same from columns. Past the rows that are shown, one is read only until a cell differs."""
    heads = {title: list(islice(cells, max(most, MOST_IN_LEGEND + 1))) for title, cells in columns.items()}
    rows = [dict(zip(heads, cells, strict=True)) for cells in zip(*heads.values(), strict=True)]
    subject, *titles = columns
    if len(rows) == 1:
        return table(rows, text)
    same = {
        title: rows[0][title]
        for title in titles
        if all(map(eq, chain(heads[title], columns[title]), repeat(rows[0][title])))
    }
    common = {title: value for title, value in same.items() if value is not None}
    said_once = f'<div class="common"><h3>{everyone}</h3>{pairs(common)}</div>' if common else ""
    if len(same) == len(titles):
        subjects = ", ".join(cell(row[subject]) for row in rows) if len(rows) <= MOST_IN_LEGEND else ""
        return f'{said_once}<p class="caption">{subjects}</p>'
    differing = [{title: value for title, value in row.items() if title not in same} for row in rows[:most]]
    return said_once + table(differing, text)


def cell(value: object) -> str:
    if isinstance(value, Html):
        return value
    if value is None:
        return ""
    return f"{value:,}" if isinstance(value, int) else escape(printable(str(value)))


def printable(text: str) -> str:
    """JSON can hold half of a surrogate pair, and a file in UTF-8 cannot."""
    return text.encode(errors="backslashreplace").decode()
