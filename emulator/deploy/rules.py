"""Prometheus's alert rules."""

from __future__ import annotations

from typing import Any

from emulator.deploy import queries

_LINK = "{{ $labels.source }}->{{ $labels.target }}"
_NODE = "{{ $labels.node }}"


def _alert(name: str, query: str, held: str, severity: str, summary: str, advice: str) -> dict[str, Any]:
    return {
        "alert": f"Bittide{name}",
        "expr": query,
        "for": held,
        "labels": {"severity": severity},
        "annotations": {"summary": summary, "description": advice},
    }


def rules() -> dict[str, Any]:
    spread, fill = queries.SPREAD_PPM, queries.FILL
    late = "bittide_lag_seconds > 0.5 or increase(bittide_stalls_total[10s]) > 0"
    alerts = [
        _alert(
            "BufferNearBound",
            f"{fill} < {queries.MARGIN} or {fill} > {1 - queries.MARGIN}",
            "3s",
            "warning",
            f"The buffer of {_LINK} is {{{{ $value | humanizePercentage }}}} full.",
            "Raise the link's capacity or the controller's kp. `bittide check` gives values.",
        ),
        _alert(
            "LinkDown",
            queries.LINKS_DOWN,
            "3s",
            "warning",
            f"The link {_LINK} is down.",
            "It was cut, or its source has crashed. Its target reads idle frames.",
        ),
        _alert(
            "NodeDown",
            queries.NODES_DOWN,
            "3s",
            "critical",
            f"The node {_NODE} is down.",
            "It has crashed, or cannot be scraped, while other nodes run.",
        ),
        _alert(
            "ClocksNotConverging",
            f"{spread} > {queries.TOLERANCE_PPM} and {spread} > 0.95 * max_over_time({spread}[1m:5s])",
            "1m",
            "warning",
            'The clocks are {{ $value | printf "%.4g" }} ppm apart and are not closing.',
            "The network may be cut in two, or its controller weak, unstable or at its limit.",
        ),
        _alert(
            "HostCannotKeepUp",
            f"group by (node) ({late})",
            "15s",
            "warning",
            f"The node {_NODE} keeps stalling or is behind its pace.",
            "Raise run.slowdown, or give the host more processors.",
        ),
    ]
    return {"groups": [{"name": "bittide", "interval": "1s", "rules": alerts}]}
