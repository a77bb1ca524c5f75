"""The PromQL that the dashboards and the alert rules share. None of it depends on the network."""

from emulator.model.records import NodeState
from emulator.runtime.targets import JOB

WINDOW = "10s"
RESIDUE = 0.05  # of the oscillators' spread: what is left after three time constants
FLOOR_PPM = 0.01
MARGIN = 0.1  # of a buffer's capacity: closer to a bound than this is near it

# Each node is scraped at a moment of its own. So when all start or end together, they seem for up to one
# scrape interval to be in different states. A difference that has lasted this long is real.
_SKEW = "2s"


def _in_state(*states: NodeState, ago: str = "") -> str:
    offset = f" offset {ago}" if ago else ""
    operator = "=~" if len(states) > 1 else "="
    return f'(bittide_node_state{{state{operator}"{"|".join(states)}"}}{offset} == 1)'


def copied(query: str, label: str, *, to: str) -> str:
    """The query's series, each with a copy of one label under another name."""
    return f'label_join({query}, "{to}", "", "{label}")'


def labelled(query: str, label: str, text: str) -> str:
    """The query's series, all with one more label."""
    return f'label_replace({query}, "{label}", "{text}", "", "")'


WAITING = _in_state(NodeState.WAITING)
BOOTING = _in_state(NodeState.BOOTING)
RUNNING = _in_state(NodeState.RUNNING)
CRASHED = _in_state(NodeState.CRASHED)

SCRAPES = f'up{{job="{JOB}"}}'
"""Prometheus's own series for each node, which it has from its first attempt on, whatever the node does."""

UNREACHABLE = copied(f"{SCRAPES} == 0", "instance", to="node")


def running(query: str) -> str:
    """Only what running nodes say: a clock that waits or has ended would distort every mean."""
    return f"({query} and on (node) {RUNNING})"


STALLED = running("bittide_clock_stalled == 1")

# A clock that stands is a million ppm slow. One such reading would flatten every other line of a chart.
FREQUENCY = running("(bittide_clock_frequency_hertz unless on (node) bittide_clock_stalled == 1)")
OFFSET_PPM = f"(({FREQUENCY} / scalar(avg({FREQUENCY})) - 1) * 1e6)"

_STEADY = running(f"avg_over_time({FREQUENCY}[{WINDOW}:1s])")
SPREAD_PPM = f"((max({_STEADY}) - min({_STEADY})) / avg({_STEADY}) * 1e6)"

# Once clocks agree, their corrections differ as their oscillators do. So the spread of the
# corrections is a yardstick that fits any network at any pace.
_HIGHEST = running(f"max_over_time(bittide_clock_correction_ratio[{WINDOW}])")
_LOWEST = running(f"min_over_time(bittide_clock_correction_ratio[{WINDOW}])")
TOLERANCE_PPM = f"({RESIDUE} * (max({_HIGHEST}) - min({_LOWEST})) * 1e6 + {FLOOR_PPM})"
IN_SYNC = f"{SPREAD_PPM} <= bool {TOLERANCE_PPM}"

FILL = running("(bittide_buffer_occupancy_frames / bittide_buffer_capacity_frames)")
LINKS_DOWN = running("(bittide_link_up == 0)")

_UNDER_WAY = f"({RUNNING} and {_in_state(NodeState.RUNNING, ago=_SKEW)})"
REJOINING = f"({WAITING} and on () {_UNDER_WAY})"

# When a run ends, every exporter goes. That is no outage, so some node must still be running, and either
# a neighbour has just cut the link from the missing node, or it has been missing for longer than the skew.
_MISSING = f"({UNREACHABLE} or {WAITING})"
_WAS_PRESENT = _in_state(NodeState.BOOTING, NodeState.RUNNING, NodeState.DONE, ago=_SKEW)
_CUT_OFF = copied(f"({LINKS_DOWN} and bittide_link_up offset {_SKEW} == 1)", "source", to="node")
_GONE = f"({_MISSING} unless on (node) ({_WAS_PRESENT} unless on (node) {_CUT_OFF}))"
NODES_DOWN = f"group by (node) ({CRASHED} or ({_GONE} and on () {_UNDER_WAY}))"

AWAITED = f"({running('bittide_link_up == 1')} and on (source) {copied(_MISSING, 'node', to='source')})"
"""Links whose source has gone, and whose target has yet to give it up. They hold up the whole network."""
