"""Parses TOML, and says how to mend a line that does not parse."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from emulator.config.errors import MOST_LINE_CHARACTERS
from emulator.config.validation import WrittenFloat
from emulator.errors import InputError

# Common typing mistakes: a pattern that finds each in a line, and its fix. The first to match is offered.
_TYPOS = (
    (r"[“”‘’„]", 'Replace the typographic quotes with plain ones: ".'),
    (r'=\s*"[^"]*\\', "In double quotes a backslash is an escape. Write paths with /."),
    (
        r"=\s*[+-]?\d+(,\d|[ '’]\d|\.\d+\.\d)",
        'Use a point for decimals, and nothing or "_" between thousands.',
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[+-]?\.\d", "Put a zero before the point."),
    (r"=\s*−", "Replace the typographic minus with a plain one: -."),
    (r"=\s*[+-]?[\d._]+\s*[^\W\d_eE]", 'Put a quantity in quotes, with its unit: "125 MHz".'),
    (r"=\s*[^\W\d]", "Put a string in quotes."),
    (r"^\s*[\w.]+\s*:", "Write key = value, not key: value."),
    (r"^\s*```", "Remove this line: it is Markdown's fence."),
    (r"^\s*(//|;)", "Start a comment with #."),
    (r"[\u00a0\u2009\u202f\u200b\ufeff]", "Replace the invisible character in this line with a plain space."),
)


def parse_document(text: str, title: str) -> dict[str, Any]:
    """The data in a file's text. Messages begin with `title`."""
    try:
        return tomllib.loads(text, parse_float=WrittenFloat)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{title}, {_explain(error, text)}") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{title}: a value is nested too deeply, or has thousands of digits. Simplify it."
        ) from None


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    # tomllib's message ends with "(at line 3, column 7)" or "(at end of document)".
    cause, _, place = str(error).rpartition(" (at ")
    lines = text.rstrip().split("\n")
    position = re.match(r"line (\d+)", place)
    number = min(int(position[1]), len(lines)) if position else len(lines)
    line = lines[number - 1].strip()[:MOST_LINE_CHARACTERS]
    shown = "".join(character if character.isprintable() else "?" for character in line)
    fix = _fix_for(cause, line)
    return f"line {number}: this is not TOML ({cause[:MOST_LINE_CHARACTERS]}):\n    {shown}\n{fix}"


def _fix_for(cause: str, line: str) -> str:
    if re.search("twice|overwrite|redefine", cause):
        return "Give each key and [table] once. Each node, link or fault opens its own [[table]]."
    for pattern, fix in _TYPOS:
        if re.search(pattern, line):
            return fix
    return "Check its quotes and brackets."
