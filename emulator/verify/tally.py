"""What a verification has to tell, apart from any difference that it finds."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Tally:
    """Each comparison adds to these as it goes."""

    agrees_with: list[str] = field(default_factory=list)  # "the twin" and "predict", as summary.json has them
    notes: list[str] = field(default_factory=list)  # for the user, on what could not be compared
