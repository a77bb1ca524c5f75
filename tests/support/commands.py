"""Networks whose nodes run child.py, and the same application in Python to hold it against."""

import sys
import zlib
from pathlib import Path

from emulator import App
from tests.support.pairs import pair

CHILD = [sys.executable, "-I", "-S", str(Path(__file__).with_name("child.py"))]
MIXER = f"{__file__}:Mixer"


class Mixer(App):
    """Sends a checksum of all that it has read, so that any wrong frame shows in every result."""

    def setup(self):
        links = [
            [[peer, link.frame_size, link.logical_latency, int(link.up)] for peer, link in side.items()]
            for side in (self.inputs, self.outputs)
        ]
        self.told = [self.node, self.start_tick, self.seed, *links, list(self.start_ticks.items())]
        self.state = zlib.crc32(self.node.encode())
        self.changes = []

    def tick(self, now, inbox):
        self.state = zlib.crc32(b"".join(inbox.values()), self.state)
        state = self.state.to_bytes(4, "little")
        return {
            peer: (peer.encode() + state).ljust(link.frame_size, b"+")[: link.frame_size]
            for peer, link in self.outputs.items()
        }

    def link_down(self, now, source):
        self.changes.append([now, source])

    def link_up(self, now, source, logical_latency):
        self.changes.append([now, source, logical_latency])

    def result(self):
        return {"told": self.told, "state": self.state, "changes": self.changes}


def commanded_pair(on_b=None, *, first="", **tables):
    """Two nodes that run child.py. Node b runs `first` as it starts, and `on_b` by occasion."""
    config = pair("probe", **tables)
    config["app"] = {"command": CHILD}
    config["node"][1] |= {"command": [*CHILD, first], "params": {str(k): v for k, v in (on_b or {}).items()}}
    return config


def stormy(app):
    """A triangle with unlike links and start ticks, a cut, a crash and their repairs."""
    return {
        "run": {"ticks": 3000, "seed": 7},
        "topology": {"kind": "ring", "nodes": 3},
        "defaults": {"node": {"frequency": "1 MHz"}, "link": {"latency": "20 us"}},
        "node": [{"name": "n1", "start_tick": -(2**62)}, {"name": "n2", "start_tick": 1000}],
        "link": [
            {"source": "n0", "target": "n1", "frame_size": 3},
            {"between": ["n1", "n2"], "frame_size": 5000},  # a block of these overfills a pipe
        ],
        "fault": [
            {"at": "500 us", "kind": "cut", "between": ["n0", "n1"]},
            {"at": "900 us", "kind": "restore", "between": ["n0", "n1"]},
            {"at": "1200 us", "kind": "crash", "node": "n2"},
            {"at": "1800 us", "kind": "restart", "node": "n2"},
            {"at": "2200 us", "kind": "corrupt", "source": "n1", "target": "n0", "rate": 0.001},
        ],
        "app": app,
    }
