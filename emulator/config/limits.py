"""The largest configuration that is accepted. Each limit is checked before what it bounds is built."""

FILE_BYTES = 64 * 2**20
NODES = 65_536
LINKS = 500_000  # directed: a two-way link is two
FRAME_BYTES = 2**20
BUFFER_BYTES = 4 * 2**30  # every link's capacity and wire, together
TICKS = 10**15  # in a run, a poll period or a delay: binary64 phases count half ticks up to 2⁵²
TRACE_POINTS = 500_000  # of all nodes together, so that a run's config.toml stays within FILE_BYTES
OUTAGES = 100  # in one explored run
START_TICK_DIGITS = 1000
NAME_CHARACTERS = 64
PARAMS_DEPTH = 32  # levels of nesting
PORT = 65_535
