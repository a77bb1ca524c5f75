"""A small Actor program with a bit of everything that the report can show."""

import emulator

MARKUP = '</script><img src=x onerror="window.attacked=1"><!--'


class Gossip(emulator.Actor):
    def setup(self):
        self.heard = 0
        self.record("up")
        if self.node == "n0":
            self.set_timer("speak", 100)

    def on_timer(self, name):
        self.broadcast(MARKUP)
        self.set_timer("speak", 1000)

    def on_message(self, source, message):
        self.heard += 1
        self.record(f"<{self.node}>", text=message, lone="\ud800")
        print(message)

    def result(self):
        return {"heard": self.heard, MARKUP: [{"a": 1, "b": MARKUP}, {"a": 2, "b": "two\nlines"}]}


CONFIG = {
    "topology": {"kind": "complete", "nodes": 3},
    "node": [{"name": "n1", "start_tick": 2**70}],
    "run": {"ticks": 4000},
    "fault": [{"kind": "crash", "node": "n2", "tick": 1150}, {"kind": "restart", "node": "n2", "tick": 1800}],
}
