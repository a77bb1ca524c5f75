"""Grafana's dashboards: the cluster at a glance, its links and hosts, and one node in detail."""

from __future__ import annotations

from emulator.deploy import panels, queries
from emulator.deploy.panels import Panel, bars, chart, graph, listing, number, timeline

_LINK = "{{source}} → {{target}}"
_NODE = "{{node}}"
_PPM = "suffix: ppm"
_RATE = "[$__rate_interval]"
_NONE_IS_GOOD = ((None, "green"), (1, "red"))
_BOUNDS = ((None, "red"), (queries.MARGIN, "green"), (1 - queries.MARGIN, "red"))
_BOUND_LINES = ((None, "transparent"), (queries.MARGIN, "red"), (1 - queries.MARGIN, "red"))
_STATES = {
    0: ("Waiting", "blue"),
    1: ("Running", "green"),
    2: ("Crashed", "red"),
    3: ("Done", "purple"),
    4: ("Booting", "yellow"),
}
_STAGES = {
    0: ("Off", "gray"),
    1: ("Settling", "yellow"),
    2: ("Stable", "blue"),
    3: ("Measuring", "purple"),
    4: ("Started", "green"),
}
_NO_BOOT = "No boot to show"
_FIRING = 'ALERTS{alertstate="firing", alertname=~"Bittide.+"}'


def _state(only: str = "") -> str:
    """A query for each node's key in `_STATES`. `only` adds label matchers, after a comma."""
    return _key_of("bittide_node_state", "state", _STATES, only)


def _key_of(metric: str, label: str, words: panels.Words, only: str = "") -> str:
    """A query for the key of the word that each node has as this label, on the series that is 1."""
    keys = (f'({metric}{{{label}="{name.lower()}"{only}}} == 1) * {key}' for key, (name, _) in words.items())
    return f"max by (node) ({' or '.join(keys)})"


def _faults(selector: str = "") -> str:
    """A query for the moments at which faults took hold.

    It cannot use increase(), which would miss a crash: the exporter is away until the next process has it.
    """
    counts = f"bittide_faults_total{selector}"
    return f"{counts} > last_over_time({counts}[1m] offset $__rate_interval)"


def _count_of_bad(title: str, about: str, query: str) -> Panel:
    """How many series a query has, in red unless there are none."""
    return number(title, about, f"count({query}) or vector(0)", steps=_NONE_IS_GOOD, width=3)


def _rate(title: str, about: str, legend: str, counter: str) -> Panel:
    """How fast the counter bittide_`counter`_total rises."""
    return chart(title, about, {legend: f"rate(bittide_{counter}_total{_RATE})"}, unit="suffix: /s", width=8)


def _topology() -> Panel:
    # Grafana refuses an edge whose end is not among the nodes, so a lost source stays, with no value.
    known = 'group by (node) (bittide_node_state or label_join(bittide_link_up, "node", "", "source"))'
    nodes = f"round({queries.OFFSET_PPM}, 0.001) or on (node) {known} * NaN"
    named = f'label_join(label_join({nodes}, "id", "", "node"), "title", "", "node")'
    edges = 'label_join(bittide_buffer_occupancy_frames, "id", "->", "source", "target")'
    return graph(
        "Topology",
        "Each node with its clock's offset from the mean, and each link that is up with its occupancy.",
        f"max by (id, title) ({named})",
        f"max by (id, source, target) ({edges})",
        node_unit="ppm",
        edge_unit="frames",
    )


def _cluster() -> list[Panel]:
    return [
        number(
            "Clocks",
            f"In sync when, over the last {queries.WINDOW}, the clocks differ by no more than "
            f"{queries.RESIDUE:.0%} of what their corrections do.",
            queries.IN_SYNC,
            words={0: ("Not in sync", "orange"), 1: ("In sync", "green")},
            absent="Not running",
            width=6,
        ),
        number(
            "Spread",
            f"The fastest clock less the slowest, each averaged over {queries.WINDOW}.",
            queries.SPREAD_PPM,
            unit=_PPM,
            width=6,
        ),
        number("Running", "Nodes whose clocks run.", f"count({queries.RUNNING}) or vector(0)", width=3),
        _count_of_bad("Nodes down", "Nodes that have crashed or gone while others run.", queries.NODES_DOWN),
        _count_of_bad("Links down", "Links that are cut.", queries.LINKS_DOWN),
        _count_of_bad("Alerts", "Alerts that are firing. They are listed below.", _FIRING),
        chart(
            "Clock offset from the mean",
            "The lines meet at zero as the clocks converge.",
            {_NODE: queries.OFFSET_PPM},
            unit=_PPM,
        ),
        chart(
            "Buffer occupancy",
            "As a share of the capacity. A buffer underflows at 0 % and overflows at 100 %.",
            {_LINK: queries.FILL},
            unit="percentunit",
            lines=_BOUND_LINES,
        )
        .axis_soft_min(0)
        .axis_soft_max(1),
        _topology(),
        bars("Buffers now", "Each occupancy between its bounds.", _LINK, queries.FILL, steps=_BOUNDS),
        listing(
            "Logical latencies",
            "A frame sent at the source's tick τ is read at the target's tick τ + λ.",
            "max by (source, target) (bittide_link_logical_latency_ticks)",
            "λ in ticks",
        ),
        listing(
            "Firing alerts",
            "What is wrong now, and where.",
            f"group by (alertname, node, source) ({_FIRING})",
            None,
        ),
    ]


def _boot() -> list[Panel]:
    while_booting = f" and on (node) {queries.BOOTING}"
    shown = [
        timeline(
            "Stages of the boot",
            "How far each node has got.",
            _NODE,
            _key_of("bittide_boot_stage", "stage", _STAGES),
            _STAGES,
        ),
        chart(
            "Counters against buffers",
            "The controllers read the counters, while the buffers are kept centred.",
            {
                f"counter {_LINK}": f"bittide_boot_counter_frames{while_booting}",
                f"buffer {_LINK}": f"bittide_buffer_occupancy_frames{while_booting}",
            },
            unit="suffix: frames",
        ),
        listing(
            "Stable links",
            "The emulated time from power-on at which each link became stable.",
            "max by (source, target) (bittide_boot_link_stable_seconds)",
            "Seconds",
        ),
        listing(
            "Measured against wanted latency",
            "The wanted λ less the measured one. First ticks and inserted frames make it up.",
            "max by (source, target)"
            " (bittide_link_logical_latency_ticks - bittide_boot_measured_latency_ticks)",
            "Ticks",
        ),
    ]
    return [panel.no_value(_NO_BOOT) for panel in shown]


def _health() -> list[Panel]:
    return [
        _rate(
            "Stalls",
            "How often a missing frame holds a live clock. Any at all means that the host is late.",
            _NODE,
            "stalls",
        ),
        chart(
            "Lag",
            "How far each process is behind its pace.",
            {_NODE: "bittide_lag_seconds"},
            unit="s",
            width=8,
        ),
        _rate("Tick rate", "Ticks per second of wall time.", _NODE, "ticks"),
        _rate("Retransmissions", "Datagrams that had to be sent again.", _LINK, "link_retransmits"),
        _rate("Overruns", "Live buffers going past their capacity.", _LINK, "buffer_overruns"),
        _rate("Rejected datagrams", "Malformed, foreign, forged or replayed.", _NODE, "datagrams_rejected"),
        timeline("Nodes", "A gap is a node that could not be scraped.", _NODE, _state(), _STATES),
        timeline(
            "Links",
            "A link is down while it is cut, or while either end has crashed.",
            _LINK,
            "bittide_link_up",
            {0: ("Down", "red"), 1: ("Up", "green")},
        ),
        listing(
            "Faults",
            "How many faults have taken hold at each node. A link's fault counts at its target.",
            "sum by (node, kind) (bittide_faults_total) > 0",
            "Count",
        ),
        chart(
            "Change of logical latency",
            "λ less its lowest value in the period shown. Only restoring a link can move it.",
            {
                _LINK: "bittide_link_logical_latency_ticks"
                " - min_over_time(bittide_link_logical_latency_ticks[$__range] @ end())"
            },
            unit="suffix: ticks",
        ),
    ]


def _node() -> list[Panel]:
    def own(name: str) -> str:
        return f'bittide_{name}{{node="$node"}}'

    return [
        number("State", "What the node is doing.", _state(', node="$node"'), words=_STATES, absent="Gone"),
        number("Ticks", "Ticks run.", own("ticks_total"), unit="locale"),
        number("Emulated time", "The time that it has reached.", own("emulated_time_seconds"), unit="s"),
        number(
            "Frequency", "Over the last wall second.", own("clock_frequency_hertz"), unit="hertz"
        ).decimals(6),
        number("Its stalls", "Times that a missing frame held it.", own("stalls_total"), steps=_NONE_IS_GOOD),
        number("Its lag", "How far it is behind its pace.", own("lag_seconds"), unit="s"),
        chart(
            "Clock",
            "Its offset from the cluster's mean, and the correction that its controller applies.",
            {
                "offset from the mean": f"{queries.OFFSET_PPM} and on (node) {own('ticks_total')}",
                "correction": f"{own('clock_correction_ratio')} * 1e6",
            },
            unit=_PPM,
        ),
        chart(
            "Incoming buffers",
            "Frames in each buffer, and how many it can hold.",
            {
                "from {{source}}": own("buffer_occupancy_frames"),
                "capacity from {{source}}": own("buffer_capacity_frames"),
            },
            unit="suffix: frames",
        ).min(0),
        chart(
            "Incoming retransmissions",
            "Datagrams that each source had to send again.",
            {"from {{source}}": f"rate({own('link_retransmits_total')}{_RATE})"},
            unit="suffix: /s",
        ),
        chart(
            "Application",
            "The application's own counters and gauges.",
            {"{{__name__}}": '{__name__=~"bittide_app_.+", node="$node"}'},
        ).no_value("The application has no metrics"),
    ]


def dashboards() -> dict[str, str]:
    """Each dashboard's JSON, by the name of its file. The first is Grafana's home page."""
    return {
        "cluster.json": panels.to_json(
            "bittide-cluster", "Cluster", _cluster(), faults=_faults(), rows={"Boot": _boot()}
        ),
        "health.json": panels.to_json("bittide-health", "Health and faults", _health(), faults=_faults()),
        "node.json": panels.to_json(
            "bittide-node",
            "Node",
            _node(),
            faults=_faults('{node="$node"}'),
            nodes="label_values(bittide_node_state, node)",
        ),
    }
