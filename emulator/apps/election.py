"""Leader election in the manner of Raft, which survives crashes and partitions.

Time is divided into numbered terms. A node that hears no leader for a while stands in the next term, and
leads if a majority votes for it. Each node has one vote in a term, so no term can have two leaders, provided
that a node remembers its vote through a crash. That is what its folder is for.
"""

from __future__ import annotations

import json
import random
from typing import Any

from emulator.programs.actors.actor import Actor


class Election(Actor):
    """Parameter: `heartbeat`, the ticks between a leader's signs of life. Make it a round trip or more."""

    def setup(self) -> None:
        self.heartbeat = self.params.get("heartbeat", 400)
        if type(self.heartbeat) is not int or self.heartbeat < 1:
            raise ValueError("heartbeat must be a whole number of ticks, 1 or more")
        self.draw = random.Random(f"{self.seed}:{self.node}:{self.now - self.start_ticks[self.node]}")
        self.file = self.folder / "vote.json"
        self.term = 0
        self.vote: str | None = None
        if self.file.exists():
            self.term, self.vote = json.loads(self.file.read_text())
        self.leader: str | None = None
        self.voters: set[str] = set()
        self.wait_for_leader()

    def wait_for_leader(self) -> None:
        """The wait is random, so that two candidates seldom split the vote twice."""
        self.set_timer("stand", self.draw.randint(3 * self.heartbeat, 6 * self.heartbeat))

    def save(self, term: int, vote: str | None) -> None:
        """Enter a term or cast a vote. It is on disk before any message tells of it."""
        if term > self.term:
            self.leader = None
            self.voters = set()
        self.term = term
        self.vote = vote
        draft = self.file.with_suffix(".new")
        draft.write_text(json.dumps([term, vote]))
        draft.replace(self.file)

    def on_timer(self, name: str) -> None:
        if name == "stand":
            self.save(self.term + 1, self.node)
            self.record("candidate", term=self.term)
            self.broadcast(["ask", self.term])
            self.wait_for_leader()
            self.count_vote(self.node)
        elif self.leader == self.node:
            self.broadcast(["lead", self.term])
            self.set_timer("heartbeat", self.heartbeat)
            self.wait_for_leader()  # for when it is deposed

    def on_message(self, source: str, message: tuple[str, int]) -> None:
        kind, term = message
        if term > self.term:
            self.save(term, None)
        if term < self.term:
            return
        if kind == "ask" and self.vote is None:
            self.save(term, source)
            self.send(source, ["vote", term])
            self.wait_for_leader()
        elif kind == "vote" and self.voters:  # a candidate has its own vote, unless it has crashed since
            self.count_vote(source)
        elif kind == "lead":
            self.leader = source
            self.wait_for_leader()

    def count_vote(self, voter: str) -> None:
        self.voters.add(voter)
        if self.leader is None and 2 * len(self.voters) > len(self.network.nodes):
            self.leader = self.node
            self.record("leader", term=self.term)
            self.set_timer("heartbeat", 0)

    def result(self) -> dict[str, object]:
        return {"term": self.term, "leader": self.leader}


def safe(result: Any) -> None:
    """A `run.check` that holds under any faults: no term has two leaders."""
    leaders: dict[int, str] = {}
    for entry in result.journal:
        if entry["kind"] == "leader":
            term = entry["fields"]["term"]
            first = leaders.setdefault(term, entry["node"])
            assert first == entry["node"], f"term {term} has two leaders, {first} and {entry['node']}"


def recovered(result: Any) -> None:
    """A `run.check` for when all is mended in good time: the run is `safe`, and all follow one leader."""
    safe(result)
    leaders = {node: view["leader"] for node, view in result.results.items() if view}
    assert len(set(leaders.values())) == 1 and all(leaders.values()), f"the nodes end up following {leaders}"
