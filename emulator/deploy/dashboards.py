"""Grafana's dashboards: the cluster at a glance, its links and hosts, and one node in detail."""

from __future__ import annotations

from emulator.deploy import panels, queries
from emulator.deploy.panels import Panel, bars, chart, graph, listing, number, timeline
from emulator.deploy.queries import copied, labelled

_LINK = "{{source}} → {{target}}"
_NODE = "{{node}}"
_LATENCY = "bittide_link_logical_latency_ticks"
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
# States that no node reports as such. Each prevails over what the node does report.
_INFERRED_STATES = {
    5: ("Stalled", "orange", queries.STALLED),
    6: ("Rejoining", "light-red", queries.REJOINING),
    7: ("Unreachable", "dark-red", queries.UNREACHABLE),
}
_ALL_STATES = _STATES | {key: (word, colour) for key, (word, colour, _) in _INFERRED_STATES.items()}
_STAGES = {
    0: ("Off", "gray"),
    1: ("Settling", "yellow"),
    2: ("Stable", "blue"),
    3: ("Measuring", "purple"),
    4: ("Started", "green"),
}
_NO_BOOT = "No boot to show"
_NOT_SCRAPED = "Not scraped yet"
_NO_CLOCK = "No clock has run freely in this period"
_FIRING = 'ALERTS{alertstate="firing", alertname=~"Bittide.+"}'


def _state() -> str:
    """A query for each node's key in `_ALL_STATES`."""
    inferred = [f"{key} * group by (node) ({query})" for key, (_, _, query) in _INFERRED_STATES.items()]
    return " or ".join([*inferred, _key_of("bittide_node_state", "state", _STATES)])


def _key_of(metric: str, label: str, words: panels.Words) -> str:
    """A query for the key of the word that each node has as this label, on the series that is 1."""
    keys = (f'({metric}{{{label}="{name.lower()}"}} == 1) * {key}' for key, (name, _) in words.items())
    return f"max by (node) ({' or '.join(keys)})"


def _last_known(metric: str) -> str:
    """A query for a metric, with the last values in the period shown for nodes that take no part now."""
    active = f"({queries.RUNNING} or {queries.BOOTING})"
    return f"({metric} or (last_over_time({metric}[$__range]) unless on (node) {active}))"


def _faults(selector: str = "") -> str:
    """A query for the moments at which faults took hold.

    It cannot use increase(), which would miss a crash: the exporter is away until the next process has it.
    """
    counts = f"bittide_faults_total{selector}"
    return f"{counts} > last_over_time({counts}[1m] offset $__rate_interval)"


def _count(query: str, known: str) -> str:
    """A query for how many series another has. There is no count, not even 0, unless `known` has a series."""
    return f"count({query}) or 0 * group({known})"


def _count_of_bad(title: str, about: str, query: str, known: str) -> Panel:
    """How many series a query has, in red unless there are none."""
    return number(title, about, _count(query, known), steps=_NONE_IS_GOOD, width=3)


def _rate(title: str, about: str, legend: str, counter: str) -> Panel:
    """How fast the counter bittide_`counter`_total rises.

    A node counts from 0 while it waits to rejoin, and then takes up its earlier counts, which is no rate.
    """
    has_waited = f'max_over_time(bittide_node_state{{state="waiting"}}{_RATE}) == 1'
    query = f"rate(bittide_{counter}_total{_RATE}) unless on (node) {has_waited}"
    return chart(title, about, {legend: query}, unit="suffix: /s", width=8)


def _clocks() -> Panel:
    """The one word that sums the cluster up. The first of its queries to have a result decides."""
    cases = [
        f"2 * group({queries.STALLED})",
        f"({queries.IN_SYNC})",
        f"3 * group({queries.RUNNING})",  # for less than a second, so that there is no average yet
        f"4 * group({queries.BOOTING})",
        f"3 * group({queries.WAITING})",
        f"5 * group({queries.SCRAPES})",
    ]
    words = {
        0: ("Not in sync", "orange"),
        1: ("In sync", "green"),
        2: ("Stalled", "red"),
        3: ("Starting", "blue"),
        4: ("Booting", "yellow"),
        5: ("Not running", "gray"),
    }
    about = (
        f"In sync when, over the last {queries.WINDOW}, the clocks differ by no more than "
        f"{queries.RESIDUE:.0%} of what their corrections do."
    )
    return number("Clocks", about, " or ".join(cases), words=words, absent=_NOT_SCRAPED, width=6)


def _topology() -> Panel:
    """Every node and link of the period shown, so that the picture keeps its shape through an outage."""
    links = "last_over_time(bittide_buffer_capacity_frames[$__range])"
    # Grafana refuses an edge whose end is not among the nodes, even one that has never been scraped.
    unheard = f"{queries.UNREACHABLE} or {links} or {copied(links, 'source', to='node')}"
    states = [
        labelled(queries.STALLED, "subtitle", "stalled"),
        labelled(queries.REJOINING, "subtitle", "rejoining"),
        copied("bittide_node_state == 1", "state", to="subtitle"),
        labelled(f"group by (node) ({unheard})", "subtitle", "unreachable"),
    ]
    described = f"group by (node, subtitle) ({' or on (node) '.join(states)})"
    offsets = f"max by (node) (round({queries.OFFSET_PPM}, 0.001)) or group by (node) ({described}) * NaN"
    nodes = f"{described} * on (node) group_left () ({offsets})"
    nodes = copied(copied(nodes, "node", to="id"), "node", to="title")

    dashed = labelled(f"{links} * NaN", "strokedasharray", "4 4")
    edges = f"bittide_buffer_occupancy_frames or on (source, target) {dashed}"
    edges = f'label_join({edges}, "id", "->", "source", "target")'
    return graph(
        "Topology",
        "Each node with its state and its clock's offset from the mean in ppm, and each link with its"
        " occupancy in frames. A link that is not up is dashed.",
        f"max by (id, title, subtitle) ({nodes})",
        f"max by (id, source, target, strokedasharray) ({edges})",
    )


def _cluster() -> list[Panel]:
    return [
        _clocks(),
        number(
            "Spread",
            f"The fastest clock less the slowest, each averaged over {queries.WINDOW} without its stalls.",
            queries.SPREAD_PPM,
            unit=_PPM,
            width=6,
        ),
        number(
            "Running", "Nodes that take part in the run.", _count(queries.RUNNING, queries.SCRAPES), width=3
        ),
        _count_of_bad(
            "Nodes down",
            "Nodes that have crashed, gone or yet to rejoin, while others run.",
            queries.NODES_DOWN,
            known="bittide_node_state",
        ),
        _count_of_bad(
            "Links down", "Links into running nodes that are down.", queries.LINKS_DOWN, known=queries.RUNNING
        ),
        _count_of_bad(
            "Alerts", "Alerts that are firing. They are listed below.", _FIRING, known=queries.SCRAPES
        ),
        chart(
            "Clock offset from the mean",
            "The lines meet at zero as the clocks converge. A line has a gap where its clock stalled.",
            {_NODE: queries.OFFSET_PPM},
            unit=_PPM,
            absent=_NO_CLOCK,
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
        bars(
            "Buffers now",
            "Each occupancy between its bounds.",
            _LINK,
            queries.FILL,
            steps=_BOUNDS,
            absent="No buffer is in use",
        ),
        listing(
            "Logical latencies",
            "A frame sent at the source's tick τ is read at the target's tick τ + λ.",
            f"max by (source, target) ({_last_known(_LATENCY)})",
            "λ in ticks",
            absent="No node has started in this period",
        ),
        listing(
            "Firing alerts",
            "What is wrong now, and where.",
            f"group by (alertname, node, source) ({_FIRING})",
            None,
            absent="No alert is firing",
        ),
    ]


def _boot() -> list[Panel]:
    while_booting = f" and on (node) {queries.BOOTING}"
    stable = _last_known("bittide_boot_link_stable_seconds")
    measured = _last_known("bittide_boot_measured_latency_ticks")
    return [
        timeline(
            "Stages of the boot",
            "How far each node has got.",
            _NODE,
            _key_of("bittide_boot_stage", "stage", _STAGES),
            _STAGES,
            absent=_NO_BOOT,
        ),
        chart(
            "Counters against buffers",
            "The controllers read the counters, while the buffers are kept centred.",
            {
                f"counter {_LINK}": f"bittide_boot_counter_frames{while_booting}",
                f"buffer {_LINK}": f"bittide_buffer_occupancy_frames{while_booting}",
            },
            unit="suffix: frames",
            absent=_NO_BOOT,
        ),
        listing(
            "Stable links",
            "The emulated time from power-on at which each link became stable.",
            f"max by (source, target) ({stable})",
            "Seconds",
            absent="No boot has found a link stable",
        ),
        listing(
            "Measured against wanted latency",
            "The wanted λ less the measured one. First ticks and inserted frames make it up.",
            f"max by (source, target) ({_last_known(_LATENCY)} - {measured})",
            "Ticks",
            absent="No boot has measured a link",
        ),
    ]


def _health() -> list[Panel]:
    return [
        _rate(
            "Stalls",
            "How often a missing frame holds a live clock. Either a host is late, or a neighbour has gone.",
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
        timeline("Nodes", "What each node was doing.", _NODE, _state(), _ALL_STATES),
        timeline(
            "Links",
            "A link is down while it is cut, or either end is. In a gap, its target was unreachable.",
            _LINK,
            "bittide_link_up",
            {0: ("Down", "red"), 1: ("Up", "green")},
        ),
        listing(
            "Faults",
            "How many faults have taken hold at each node. A link's fault counts at its target.",
            f"sum by (node, kind) ({_last_known('bittide_faults_total')}) > 0",
            "Count",
            absent="No fault is known",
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

    state = f"({_state()}) and on (node) {labelled('vector(1)', 'node', '$node')}"
    return [
        number("State", "What the node is doing.", state, words=_ALL_STATES, absent=_NOT_SCRAPED),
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
            absent="No metrics of an application in this period",
        ),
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
            nodes=f"label_values({queries.SCRAPES}, instance)",
        ),
    }
