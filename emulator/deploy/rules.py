"""Prometheus's alert rules."""

from __future__ import annotations

from typing import Any

from emulator.deploy import queries

_LINK = "{{ $labels.source }}->{{ $labels.target }}"
_NODE = "{{ $labels.node }}"


def _alert(name: str, query: str, held: str, severity: str, summary: str, advice: str) -> dict[str, Any]:
    """A rule that fires once `query` has had a result for the time `held`."""
    return {
        "alert": f"Bittide{name}",
        "expr": query,
        "for": held,
        "labels": {"severity": severity},
        "annotations": {"summary": summary, "description": advice},
    }


def rules() -> dict[str, Any]:
    """The contents of Prometheus's rule file."""
    spread = queries.SPREAD_PPM
    fill = queries.FILL
    late = "bittide_lag_seconds > 0.5 or increase(bittide_stalls_total[10s]) > 0"
    # While a dead node holds the others up, neither their links nor their hosts are at fault.
    unless_held_up = f"unless on () {queries.AWAITED}"
    alerts = [
        _alert(
            "BufferNearBound",
            f"({fill} < {queries.MARGIN} or {fill} > {1 - queries.MARGIN}) {unless_held_up}",
            held="3s",
            severity="warning",
            summary=f"The buffer of {_LINK} is {{{{ $value | humanizePercentage }}}} full.",
            advice="Raise the link's capacity or the controller's kp. `bittide check` gives values.",
        ),
        _alert(
            "LinkDown",
            queries.LINKS_DOWN,
            held="3s",
            severity="warning",
            summary=f"The link {_LINK} is down.",
            advice="It was cut, or its source is down. Its target reads idle frames.",
        ),
        _alert(
            "NodeDown",
            queries.NODES_DOWN,
            held="3s",
            severity="critical",
            summary=f"The node {_NODE} is down.",
            advice="It has crashed, cannot be scraped or waits to rejoin, while other nodes run.",
        ),
        _alert(
            "ClocksNotConverging",
            f"{spread} > {queries.TOLERANCE_PPM} and {spread} > 0.95 * max_over_time({spread}[1m:5s])",
            held="1m",
            severity="warning",
            summary='The clocks are {{ $value | printf "%.4g" }} ppm apart and are not closing.',
            advice="The network may be cut in two, or its controller weak, unstable or at its limit.",
        ),
        _alert(
            "HostCannotKeepUp",
            f"group by (node) ({late}) {unless_held_up}",
            held="15s",
            severity="warning",
            summary=f"The node {_NODE} keeps stalling or is behind its pace.",
            advice="Raise run.slowdown, or give the host more processors.",
        ),
    ]
    return {"groups": [{"name": "bittide", "interval": "1s", "rules": alerts}]}
