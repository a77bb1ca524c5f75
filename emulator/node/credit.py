"""Flow control between the two ends of a link, so that a source with no way back cannot run away.

A target grants its source the frames that it could need soon, plus some slack. The source stops
ticking when it has sent them all. Under exact timing the grant always reaches the source's own clock
at the target's time, so the node that is furthest behind is never held.
"""

from __future__ import annotations

import math

from emulator.model.network import LinkSpec, Network
from emulator.model.timeline import Timeline
from emulator.node.datapath import Datapath
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.mailbox import Mailbox
from emulator.node.messages import CREDIT, encode

_LIVE_SLACK_S = 5.0


def slack(network: Network, link: LinkSpec) -> int:
    """Frames beyond those that a full buffer and its wire hold."""
    # A few hundred samples at most, so that a source can still date its ticks when told of an earlier stop.
    frames = min(65_536, 2**20 // link.frame_size, 256 * network.controller.poll_period)
    frames = max(frames, 2 * network.relative_latency(link), 16)
    if network.run.timing == "live" and network.run.slowdown:
        per_wall_s = network.node(link.source).uncorrected_hz / network.run.slowdown
        frames = max(frames, int(min(_LIVE_SLACK_S * per_wall_s, 2**22 // link.frame_size)))
    return frames


def allowance(network: Network, link: LinkSpec) -> int:
    """The most frames that a source sends beyond those its target has read."""
    return network.relative_latency(link) + link.capacity + slack(network, link)


class Grants:
    """A target's side: what it has granted on each incoming link."""

    def __init__(self, timeline: Timeline, datapath: Datapath, mailboxes: dict[str, Mailbox]) -> None:
        network, links = timeline.network, timeline.network.inputs[timeline.name]
        self._timeline, self._datapath, self._mailboxes = timeline, datapath, mailboxes
        self._exact = network.run.timing == "exact"
        self._terms = {link.source: (allowance(network, link), slack(network, link)) for link in links}
        self._granted = {source: terms[0] for source, terms in self._terms.items()}
        self.every_ticks = min((terms[1] // 4 for terms in self._terms.values()), default=UNBOUNDED)

    def renew(self) -> None:
        """Grant more where it is due, and drop the frames that a link which is down will never give."""
        timeline, datapath = self._timeline, self._datapath
        time_s = timeline.clock.time_at(datapath.ticks_run - 1)
        for source, inlet in timeline.buffers.items():
            buffer, (allowed, spare) = datapath.queues[source], self._terms[source]
            departure_s = min(inlet.departure(time_s), inlet.source.horizon_s)
            arrived = math.floor(min(inlet.source.phase_at(departure_s), inlet.ceiling))
            if not buffer.up and all(event.source != source for event in datapath.pending):
                buffer.discard(arrived)
            grant = buffer.first + allowed
            if self._exact or not buffer.up:
                grant = max(grant, arrived + spare)
            if grant >= self._granted[source] + spare // 4:
                self._grant(source, grant)

    def release(self) -> None:
        """This node will read no more."""
        for source, buffer in self._datapath.queues.items():
            buffer.discard(UNBOUNDED)
            if self._granted[source] < UNBOUNDED:
                self._grant(source, UNBOUNDED)

    def _grant(self, source: str, frames: int) -> None:
        self._granted[source] = frames
        self._mailboxes[source].messages_out += encode(CREDIT, frames)
