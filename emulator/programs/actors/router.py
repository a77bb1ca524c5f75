"""One node's part in carrying messages: it sends its own, relays those of others, and spreads the news."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

from emulator.programs.actors.inlet import Assembler
from emulator.programs.actors.link_state import LinkState
from emulator.programs.actors.outlet import QUEUE_BYTES, Outlet
from emulator.programs.actors.packets import NUMBERS, Envelope, Kind, Packet, decode, encode
from emulator.programs.actors.publishing import Allowance, terms_of
from emulator.programs.actors.topology import Changes, Topology
from emulator.programs.calls import AppCallError

_REMEMBERED_ROUTES = 4096  # more, and all are forgotten and worked out again


class Router:
    """Takes payloads and packets, each with its tick, and fills the outlets. Ticks must not go back."""

    def __init__(self, topology: Topology, node: int, outlets: Mapping[int, Outlet]) -> None:
        """`outlets` has one for each neighbour that a link leads to."""
        self._topology = topology
        self._node = node
        self._outlets = outlets
        self._link_state = LinkState(topology, node)
        self._assembler = Assembler()
        self._next_number = 0
        self._next_edition = 0  # of the news
        self._next_nodes: dict[tuple[int, int, tuple[int, ...]], list[int]] = {}

    @cached_property
    def _allowance(self) -> Allowance:
        return Allowance(self._topology)

    def due(self, publication: Envelope) -> int:
        """The tick on which every node acts on a publication."""
        return publication.sent + terms_of(self._topology).delay

    def envelope(self, kind: Kind, tick: int, target: int, links: Sequence[int] = ()) -> Envelope:
        """For this node's next message, which is to take these links."""
        detours: tuple[int, ...] = ()
        if self._link_state.changes:
            usual = self._topology.usual_tree(self._node)
            detours = tuple(link for link in links if usual[self._topology.hops[link].target] != link)
        number = self._next_number
        self._next_number = (number + 1) % NUMBERS
        return Envelope(kind, self._node, target, tick, number, detours)

    def send(self, tick: int, target: int, payload: bytes) -> tuple[Envelope, int]:
        """Send to another node. Also returns the tick of arrival, if nothing gets in the way."""
        route = self._topology.route(self._link_state.tree(), self._node, target)
        if not route:
            raise self._unreachable("sent a message to", target)
        envelope = self.envelope(Kind.MESSAGE, tick, target, route)
        lines = encode(envelope, payload)
        self._queue(tick, envelope, lines)
        return envelope, self._arrival(tick, route, lines)

    def broadcast(self, tick: int, payload: bytes) -> Envelope:
        tree = self._link_state.tree()
        if len(tree) < len(self._topology.actors) - 1:
            missing = self._topology.actors - tree.keys() - {self._node}
            raise self._unreachable("broadcast to every other node, and so to", min(missing))
        envelope = self.envelope(Kind.BROADCAST, tick, self._node, list(tree.values()))
        self._queue(tick, envelope, encode(envelope, payload))
        return envelope

    def publish(self, tick: int, payload: bytes) -> Envelope:
        self._allowance.spend(tick, len(payload))
        envelope = self.envelope(Kind.PUBLICATION, tick, self._node, list(self._link_state.tree().values()))
        for piece, line in enumerate(encode(envelope, payload)):
            self._queue_publication(tick, envelope, piece, line)
        return envelope

    def report(self, tick: int, changes: Changes) -> None:
        """Tell the network how this node's incoming links stand."""
        self._link_state.report(tick, changes)
        self._spread_news(tick)

    def parse(self, line: bytes) -> Packet | None:
        """The packet in these bytes, unless it is damaged or makes no sense in this network."""
        packet = decode(line)
        if packet is None:
            return None
        envelope = packet.envelope
        actors = self._topology.actors
        if envelope.source == self._node or envelope.source not in actors or envelope.target not in actors:
            return None
        return packet if max(envelope.detours, default=-1) < len(self._topology.hops) else None

    def receive(self, tick: int, packet: Packet, line: bytes) -> bytes | None:
        """Relay a packet. Returns the payload of a message for this node, if the packet completes one.

        Raises `UnreadableError` for news that makes no sense.
        """
        envelope = packet.envelope
        if envelope.kind is Kind.NEWS:
            news = self._assembler.add(packet)
            if news and self._link_state.hear(news):
                self._spread_news(tick)
            return None
        if envelope.kind is Kind.PUBLICATION:
            self._queue_publication(tick, envelope, packet.piece, line)
        elif envelope.kind is Kind.BROADCAST:
            self._queue(tick, envelope, [line])
        elif envelope.target != self._node:
            self._queue(tick, envelope, [line])
            return None
        return self._assembler.add(packet)

    def _spread_news(self, tick: int) -> None:
        envelope = Envelope(Kind.NEWS, self._node, self._node, tick, self._next_edition)
        self._next_edition = (self._next_edition + 1) % NUMBERS
        lines = encode(envelope, self._link_state.news())
        for outlet in self._outlets.values():
            outlet.add_news(tick, lines)

    def _queue(self, tick: int, envelope: Envelope, lines: Sequence[bytes]) -> None:
        """Queue packets on every link that they take from here, or on none if one has no room."""
        neighbours = self._onward(envelope)
        added_bytes = sum(map(len, lines))
        for neighbour in neighbours:
            if self._outlets[neighbour].waiting_bytes(tick) + added_bytes > QUEUE_BYTES:
                raise self._queue_full(envelope, neighbour)
        for neighbour in neighbours:
            self._outlets[neighbour].add_message(tick, lines)

    def _queue_publication(self, tick: int, envelope: Envelope, piece: int, line: bytes) -> None:
        for neighbour in self._onward(envelope):
            self._outlets[neighbour].add_publication(tick, self.due(envelope), envelope, piece, line)

    def _onward(self, envelope: Envelope) -> list[int]:
        """The neighbours to which a packet goes from here."""
        target = envelope.target if envelope.kind is Kind.MESSAGE else envelope.source
        key = (envelope.source, target, envelope.detours)
        if key not in self._next_nodes:
            if len(self._next_nodes) == _REMEMBERED_ROUTES:
                self._next_nodes.clear()
            topology = self._topology
            tree = topology.tree_with(envelope.source, envelope.detours)
            links = tree.values() if target == envelope.source else topology.route(tree, self._node, target)
            hops = (topology.hops[link] for link in links)
            self._next_nodes[key] = [hop.target for hop in hops if hop.source == self._node]
        return self._next_nodes[key]

    def _arrival(self, tick: int, route: Sequence[int], lines: Sequence[bytes]) -> int:
        """Follow a message's packets over empty links. Each goes on once its last byte is read."""
        ready_ticks = [tick] * len(lines)
        for link in route:
            hop = self._topology.hops[link]
            latency = self._link_state.changes.get(link)
            if latency is None:
                latency = hop.latency
            position = ready_ticks[0] * hop.frame_size
            for piece, line in enumerate(lines):
                position = max(position, ready_ticks[piece] * hop.frame_size) + len(line)
                ready_ticks[piece] = (position - 1) // hop.frame_size + latency
        return ready_ticks[-1]

    def _unreachable(self, action: str, target: int) -> AppCallError:
        names = self._topology.names
        if target not in self._topology.actors:
            return AppCallError(f"{action} {names[target]}, which has no application. Give it an Actor")
        fix = "Add a link"
        if len(self._topology.actors) < len(names):
            fix += ", or give an Actor to the nodes on the way, since only those relay messages"
        return AppCallError(
            f"{action} {names[target]}, but no route leads there from {names[self._node]}. {fix}"
        )

    def _queue_full(self, envelope: Envelope, neighbour: int) -> AppCallError:
        names = self._topology.names
        action = "send a message"
        if envelope.source != self._node:
            action = f"relay a message from {names[envelope.source]}"
        return AppCallError(
            f"could not {action}: the queue of the link {names[self._node]}->{names[neighbour]} is full."
            f" It holds {QUEUE_BYTES:,} bytes, and the link carries {self._outlets[neighbour].frame_size:,}"
            " a tick. Send less or less often, or raise frame_size"
        )
