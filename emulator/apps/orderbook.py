"""An exchange's order book, replicated on every node with no locks, acknowledgements or consensus rounds.

Order k belongs to node k mod n, which issues it on its own kth tick. It spreads one hop every `hold` ticks,
where `hold` is a multiple of n and no less than any λ, so each link has one tick in n for each issuer. When
it must have reached everyone, every node applies it. The agreed order is simply that of k.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from random import Random

from emulator.errors import InputError
from emulator.lsn import LSN
from emulator.programs.app import App

ORDER = struct.Struct("<Hh")  # price, and a quantity that is positive to buy and negative to sell
LIFETIME = 100  # an order lapses after so many others


def orders(seed: int, node: str) -> Iterator[tuple[int, int]]:
    """A node's own orders, which no other can know before they arrive."""
    random = Random(f"{seed}/{node}")
    while True:
        side = random.choice((1, -1))
        yield 1000 - side * random.randint(-5, 15), side * random.randint(1, 100)


@dataclass
class Order:
    number: int
    price: int
    quantity: int


class OrderBook(App):
    def setup(self) -> None:
        self.nodes, starts, latencies = self.network.nodes, self.start_ticks, self.network.latencies
        if len(self.network.components(strong=True)) > 1:
            raise InputError("orderbook needs a route from every node to every other")
        if any(link.frame_size < ORDER.size for link in self.outputs.values()):
            raise InputError(f"orderbook needs a frame_size of at least {ORDER.size}")
        by_hops = LSN(dict.fromkeys(latencies, 1), self.nodes)
        routes = {
            (a, b): walk.nodes
            for a in self.nodes
            for b in self.nodes
            if (walk := by_hops.shortest_path(a, b))
        }
        self.routes = [routes[issuer, self.node] for issuer in self.nodes]
        longest = max([1, *(ticks + starts[a] - starts[b] for (a, b), ticks in latencies.items())])
        self.hold = longest + -longest % len(self.nodes)
        self.delay = self.hold * (max(map(len, routes.values())) - 1)

        self.own = orders(self.seed, self.node)
        self.pending: dict[int, bytes] = {}  # by number: at most `delay` of them
        self.book: list[Order] = []  # oldest first: at most LIFETIME of them
        self.positions = dict.fromkeys(self.nodes, 0)
        self.applied = self.trades = 0
        self.tape = hashlib.sha256()

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes]:
        for source, frame in inbox.items():
            sent = now - self.inputs[source].logical_latency - self.start_ticks[source]
            route = self.routes[sent % len(self.nodes)]
            if route[-2:] == (source, self.node):
                self.pending[sent - self.hold * (len(route) - 2)] = frame[: ORDER.size]

        elapsed = now - self.start_ticks[self.node]
        route = self.routes[elapsed % len(self.nodes)]
        if route == (self.node,):
            self.pending[elapsed] = ORDER.pack(*next(self.own))
        passed_on = self.pending.get(elapsed - self.hold * (len(route) - 1), b"")

        number = elapsed - self.delay
        order = self.pending.pop(number, bytes(ORDER.size))
        if number >= 0:
            self.apply(Order(number, *ORDER.unpack(order)))
        return dict.fromkeys(self.outputs, passed_on)

    def apply(self, order: Order) -> None:
        """Trade with the best-priced resting orders, the oldest first and at their price. The rest rests."""
        side = 1 if order.quantity > 0 else -1
        self.book = [each for each in self.book if each.quantity and each.number > order.number - LIFETIME]
        offers = [each for each in self.book if side * each.quantity < 0 <= side * (order.price - each.price)]
        for resting in sorted(offers, key=lambda each: side * each.price):
            if quantity := side * min(abs(order.quantity), abs(resting.quantity)):
                for party, bought in ((order, quantity), (resting, -quantity)):
                    party.quantity -= bought
                    self.positions[self.nodes[party.number % len(self.nodes)]] += bought
                self.tape.update(f"{order.number} {resting.number} {resting.price} {quantity}\n".encode())
                self.trades += 1
        self.book.append(order)
        self.applied += 1

    def result(self) -> object:
        return {
            "orders": self.applied,
            "trades": self.trades,
            "bid": max((each.price for each in self.book if each.quantity > 0), default=None),
            "ask": min((each.price for each in self.book if each.quantity < 0), default=None),
            "positions": self.positions,
            "digest": self.tape.hexdigest(),
        }
