"""The PromQL that the dashboards and the alert rules share. None of it depends on the network."""

from emulator.runtime.targets import JOB

RUNNING = '(bittide_node_state{state="running"} == 1)'
BOOTING = '(bittide_node_state{state="booting"} == 1)'
CRASHED = '(bittide_node_state{state="crashed"} == 1)'
WINDOW = "10s"
RESIDUE = 0.05  # of the oscillators' spread: what is left after three time constants
FLOOR_PPM = 0.01
MARGIN = 0.1  # of a buffer's capacity: closer to a bound than this is near it


def running(query: str) -> str:
    """Only what running nodes say: a clock that waits or has ended would distort every mean."""
    return f"({query} and on (node) {RUNNING})"


FREQUENCY = running("bittide_clock_frequency_hertz")
OFFSET_PPM = f"(({FREQUENCY} / scalar(avg({FREQUENCY})) - 1) * 1e6)"

_STEADY = running(f"avg_over_time(bittide_clock_frequency_hertz[{WINDOW}])")
SPREAD_PPM = f"((max({_STEADY}) - min({_STEADY})) / avg({_STEADY}) * 1e6)"

# Once clocks agree, their corrections differ as their oscillators do. So the spread of the
# corrections is a yardstick that fits any network at any pace.
_HIGHEST = running(f"max_over_time(bittide_clock_correction_ratio[{WINDOW}])")
_LOWEST = running(f"min_over_time(bittide_clock_correction_ratio[{WINDOW}])")
TOLERANCE_PPM = f"({RESIDUE} * (max({_HIGHEST}) - min({_LOWEST})) * 1e6 + {FLOOR_PPM})"
IN_SYNC = f"{SPREAD_PPM} <= bool {TOLERANCE_PPM}"

FILL = running("(bittide_buffer_occupancy_frames / bittide_buffer_capacity_frames)")
LINKS_DOWN = running("(bittide_link_up == 0)")

# When a run ends, every exporter goes. That is no outage, so some node must still be running.
_SILENT = f'label_join(up{{job="{JOB}"}} == 0, "node", "", "instance")'
NODES_DOWN = f"(group by (node) ({_SILENT} or {CRASHED}) and on () {RUNNING})"
