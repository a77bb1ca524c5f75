"""n0 lends a lock for a time. The bug: a holder counts that time from the grant, and not from its request.

A margin hides that, until a grant is lost and n0 repeats it later.
"""

from emulator import Actor

LEASE = 700
ASK_EVERY = 250


class Holder(Actor):
    def setup(self):
        self.holder = None
        self.expires = 0
        self.is_holding = False
        if self.node != "n0":
            self.on_timer("ask")

    @property
    def elapsed(self):
        return self.now - self.start_ticks[self.node]

    def on_timer(self, name):
        self.send("n0", self.elapsed)
        self.set_timer("ask", ASK_EVERY)

    def on_message(self, source, asked):
        if self.node == "n0":
            self.lend(source, asked)
        else:
            since = asked if self.params["mended"] else self.elapsed
            self.record("holds", start=self.elapsed, end=since + LEASE)
            self.set_timer("ask", LEASE + ASK_EVERY)

    def lend(self, source, asked):
        if self.elapsed >= self.expires:
            self.holder = source
            self.since = asked
            self.expires = self.elapsed + LEASE + 100  # with a margin for the grant's way back
        if source == self.holder:
            self.send(source, self.since)


def check(result):
    spans = sorted(
        (entry["fields"]["start"], entry["fields"]["end"], entry["node"]) for entry in result.journal
    )
    for position, (start, end, node) in enumerate(spans):
        for _, earlier_end, other in spans[:position]:
            assert node == other or end <= start or earlier_end <= start, (
                f"{other} and {node} both hold the lock"
            )
