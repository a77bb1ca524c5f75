"""What `emulator.check` returns."""

from __future__ import annotations

from typing import Any

from emulator.report import cell, check_text
from emulator.words import count

_TEXT_ROWS = 64
_NOTEBOOK_ROWS = 16


class Check:
    """What to expect of a configuration. It prints as `bittide check` does, and a notebook shows it."""

    def __init__(self, summary: dict[str, Any]) -> None:
        self.summary = summary
        """Every figure, as `bittide check --json` prints it."""

    @property
    def ok(self) -> bool:
        """Whether nothing is expected to go wrong. There may still be a warning that a setting is unused."""
        return not check_text.risks(self.summary)

    @property
    def warnings(self) -> list[dict[str, Any]]:
        """Each has `kind` and `message`."""
        return list(self.summary["warnings"])

    @property
    def fix(self) -> dict[str, Any]:
        """Overrides that mend the configuration. There are none if it is sound, or if none were found."""
        return dict(self.summary["fix"] or {})

    def __repr__(self) -> str:
        outcome = "ok" if self.ok else "not ok"
        return f"<Check of {self.summary['name']}: {outcome}, {count(len(self.warnings), 'warning')}>"

    def __str__(self) -> str:
        facts = self.summary
        lines = [*check_text.overview(facts, _TEXT_ROWS, all_rows="`summary`"), *check_text.remarks(facts)]
        lines += [*check_text.warning_lines(facts), check_text.conclusion(facts, for_python=True)]
        return "\n".join(lines).rstrip()

    def _repr_html_(self) -> str:
        facts = self.summary
        warnings = check_text.warning_lines(facts)
        findings = [*check_text.outline(facts), *check_text.remarks(facts)]
        conclusion = check_text.conclusion(facts, for_python=True)
        if self.ok:
            pieces = [cell.verdict("fair" if warnings else "good", conclusion, warnings, findings)]
        else:
            headline = f"not ok: {count(len(warnings), 'warning')}."
            advice = [conclusion] if conclusion else []
            pieces = [cell.verdict("fair", headline, warnings, [*advice, *findings])]
        for rows, left_out in check_text.tables(facts, _NOTEBOOK_ROWS):
            pieces.append(cell.table(rows))
            if left_out:
                pieces.append(cell.caption(f"… and {left_out:,} more, which `summary` lists."))
        return cell.whole(pieces)
