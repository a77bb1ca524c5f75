"""Raft's election. The bug: a node saves its term, but not whom it voted for in that term."""

import json

from emulator import Actor

HEARTBEAT = 150


class Voter(Actor):
    def setup(self):
        self.file = self.folder / "state.json"
        saved = json.loads(self.file.read_text()) if self.file.exists() else {}
        self.term = saved.get("term", 0)
        self.vote = saved.get("vote") if self.params["mended"] else None
        self.votes = set()
        self.patience = 400 + 250 * list(self.start_ticks).index(self.node)
        self.set_timer("stand", self.patience)

    def save(self):
        self.file.write_text(json.dumps({"term": self.term, "vote": self.vote}))

    def on_timer(self, name):
        if name == "beat":
            self.broadcast(["beat", self.term])
            self.set_timer("beat", HEARTBEAT)
            return
        self.term += 1
        self.vote = self.node
        self.votes = {self.node}
        self.save()
        self.broadcast(["ask", self.term])
        self.set_timer("stand", self.patience)

    def on_message(self, source, message):
        kind, term = message
        if term < self.term:
            return
        if term > self.term:
            self.term = term
            self.vote = None
            self.votes = set()
            self.save()
            self.cancel_timer("beat")
            self.set_timer("stand", self.patience)
        if kind == "beat":
            self.set_timer("stand", self.patience)
        elif kind == "ask" and self.vote in (None, source):
            self.vote = source
            self.save()
            self.send(source, ["vote", term])
        elif kind == "vote" and self.votes:
            self.votes.add(source)
            if len(self.votes) == len(self.start_ticks) // 2 + 1:
                self.record("leader", term=term)
                self.cancel_timer("stand")
                self.on_timer("beat")


def check(result):
    leaders = {}
    for entry in result.journal:
        term = entry["fields"]["term"]
        assert leaders.setdefault(term, entry["node"]) == entry["node"], f"two leaders in term {term}"
