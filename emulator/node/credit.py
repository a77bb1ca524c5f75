"""Flow control between the two ends of a link, so that a source with no way back cannot run away.

A target grants its source the frames that it could need soon, plus some slack. The source stops
ticking when it has sent them all, except in a leap. Under exact timing the grant always reaches the
source's own clock at the target's time, so the node that is furthest behind is never held.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from emulator.model.network import LinkSpec, Network, Timing
from emulator.model.timeline import Timeline
from emulator.node.datapath import Datapath
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Credit, encode

_SLACK_FRAMES = 131_072
_SLACK_BYTES = 2**20
_SLACK_SAMPLES = 256  # few enough that a source can still date its ticks when it is told of an earlier stop
_LEAST_SLACK_FRAMES = 16
_LIVE_SLACK_S = 5.0  # of wall time
_LIVE_SLACK_BYTES = 2**22


def slack(network: Network, link: LinkSpec) -> int:
    """The frames that a source may send beyond those that a full buffer and its wire hold."""
    frames = min(
        _SLACK_FRAMES, _SLACK_BYTES // link.frame_size, _SLACK_SAMPLES * network.controller.poll_period
    )
    frames = max(frames, 2 * network.relative_latency(link), _LEAST_SLACK_FRAMES)
    if network.run.timing == Timing.LIVE and network.run.slowdown:
        per_wall_s = network.node(link.source).uncorrected_hz / network.run.slowdown
        frames = max(frames, int(min(_LIVE_SLACK_S * per_wall_s, _LIVE_SLACK_BYTES // link.frame_size)))
    return frames


def idle_slack(network: Network, link: LinkSpec) -> int:
    """How far past its credit a source may skip in a leap. Idle frames take no memory, but its clock does."""
    return max(_SLACK_SAMPLES * network.controller.poll_period - slack(network, link), 0)


def allowance(network: Network, link: LinkSpec) -> int:
    """The most frames that a source sends beyond those its target has read. It is also the first grant."""
    return network.relative_latency(link) + link.capacity + slack(network, link)


@dataclass
class _Account:
    """The credit of one incoming link, in frames."""

    allowance: int
    slack: int
    granted: int


class Grants:
    """A target's side of flow control: what it has granted on each incoming link, and when to grant more."""

    def __init__(self, timeline: Timeline, datapath: Datapath, mailboxes: dict[str, Mailbox]) -> None:
        network = timeline.network
        self._timeline = timeline
        self._datapath = datapath
        self._mailboxes = mailboxes
        self._exact = network.run.timing == Timing.EXACT
        self._accounts: dict[str, _Account] = {}
        for link in network.inputs[timeline.name]:
            frames = allowance(network, link)
            self._accounts[link.source] = _Account(frames, slack(network, link), granted=frames)
        self.every_ticks = min((account.slack // 2 for account in self._accounts.values()), default=UNBOUNDED)
        """How often `renew` should be called, so that no source has to wait for it."""

    def renew(self) -> None:
        """Grant more where it is due, and drop the frames that a link which is down will never give."""
        datapath = self._datapath
        time_s = self._timeline.clock.time_at(datapath.ticks_run - 1)
        for source, buffer in self._timeline.buffers.items():
            queue = datapath.queues[source]
            account = self._accounts[source]
            departure_s = min(buffer.departure(time_s), buffer.source.horizon_s)
            arrived = math.floor(min(buffer.source.phase_at(departure_s), buffer.phase_ceiling))
            if not queue.up and all(event.source != source for event in datapath.pending):
                queue.discard(int(min(arrived, self._timeline.tick_faults.first_frame_needed(source))))
            grant = queue.first + account.allowance
            if self._exact or not queue.up:
                grant = max(grant, arrived + account.slack)
            if grant >= account.granted + account.slack // 4:  # less is not worth a message
                self._grant(source, min(grant, UNBOUNDED))

    def restart(self, source: str, first_frame: int) -> None:
        """A source's new stream begins at this frame, with as much credit as its first had."""
        account = self._accounts[source]
        account.granted = first_frame + account.allowance

    def release(self) -> None:
        """This node will read no more, so its sources may send all that they have."""
        for source, queue in self._datapath.queues.items():
            queue.discard(UNBOUNDED)
            if self._accounts[source].granted < UNBOUNDED:
                self._grant(source, UNBOUNDED)

    def _grant(self, source: str, frames: int) -> None:
        self._accounts[source].granted = frames
        self._mailboxes[source].messages_out += encode(Credit(frames))
