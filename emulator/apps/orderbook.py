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
_MIDDLE_PRICE = 1000


def orders(seed: int, node: str) -> Iterator[tuple[int, int]]:
    """A node's own orders, which no other can know before they arrive. Each is a price and a quantity."""
    random = Random(f"{seed}/{node}")
    while True:
        side = random.choice((1, -1))
        price = _MIDDLE_PRICE - side * random.randint(-5, 15)  # some cross the middle, and so trade
        quantity = side * random.randint(1, 100)
        yield price, quantity


@dataclass
class Order:
    """An order in the book. Its quantity is what is left to trade: positive to buy, and negative to sell."""

    number: int
    price: int
    quantity: int


class OrderBook(App):
    """One replica of the book. It issues its own orders, passes on the others', and applies them all."""

    def setup(self) -> None:
        self.nodes = self.network.nodes
        if len(self.network.components(strong=True)) > 1:
            raise InputError("orderbook needs a route from every node to every other")
        if any(link.frame_size < ORDER.size for link in self.outputs.values()):
            raise InputError(f"orderbook needs a frame_size of at least {ORDER.size}")
        routes = self._shortest_routes()
        self.routes = [routes[issuer, self.node] for issuer in self.nodes]  # from each issuer to this node
        starts = self.start_ticks
        relative_latencies = [
            latency + starts[source] - starts[target]
            for (source, target), latency in self.network.latencies.items()
        ]
        longest = max([1, *relative_latencies])
        self.hold = longest + -longest % len(self.nodes)  # rounded up to a multiple of n
        most_hops = max(len(route) - 1 for route in routes.values())
        self.delay = self.hold * most_hops  # the ticks in which an order reaches everyone

        self.own = orders(self.seed, self.node)
        self.pending: dict[int, bytes] = {}  # by number: at most `delay` of them
        self.book: list[Order] = []  # oldest first: at most LIFETIME of them
        self.positions = dict.fromkeys(self.nodes, 0)
        self.applied = 0
        self.trades = 0
        self.tape = hashlib.sha256()  # of every trade so far

    def _shortest_routes(self) -> dict[tuple[str, str], tuple[str, ...]]:
        """The nodes on a route with the fewest hops, for each source and target."""
        by_hops = LSN(dict.fromkeys(self.network.latencies, 1), self.nodes)
        routes = {}
        for source in self.nodes:
            for target in self.nodes:
                if walk := by_hops.shortest_path(source, target):
                    routes[source, target] = walk.nodes
        return routes

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes]:
        for source, frame in inbox.items():
            sent = now - self.inputs[source].logical_latency - self.start_ticks[source]
            route = self.routes[sent % len(self.nodes)]
            if route[-2:] == (source, self.node):  # other copies of the order are ignored
                hops_to_source = len(route) - 2
                self.pending[sent - self.hold * hops_to_source] = frame[: ORDER.size]

        elapsed = now - self.start_ticks[self.node]
        route = self.routes[elapsed % len(self.nodes)]
        if route == (self.node,):
            self.pending[elapsed] = ORDER.pack(*next(self.own))
        hops = len(route) - 1
        passed_on = self.pending.get(elapsed - self.hold * hops, b"")

        number = elapsed - self.delay
        order = self.pending.pop(number, bytes(ORDER.size))
        if number >= 0:
            self.apply(Order(number, *ORDER.unpack(order)))
        return dict.fromkeys(self.outputs, passed_on)

    def apply(self, order: Order) -> None:
        """Trade with the best-priced orders in the book, the oldest first and at their price.

        What is left of the order then joins the book.
        """
        side = 1 if order.quantity > 0 else -1
        self.book = [each for each in self.book if each.quantity and each.number > order.number - LIFETIME]
        # An offer is on the other side, at a price that the order accepts.
        offers = [
            each for each in self.book if side * each.quantity < 0 and side * each.price <= side * order.price
        ]
        for resting in sorted(offers, key=lambda each: side * each.price):
            quantity = side * min(abs(order.quantity), abs(resting.quantity))
            if quantity:
                self._fill(order, quantity)
                self._fill(resting, -quantity)
                self.tape.update(f"{order.number} {resting.number} {resting.price} {quantity}\n".encode())
                self.trades += 1
        self.book.append(order)
        self.applied += 1

    def _fill(self, order: Order, bought: int) -> None:
        order.quantity -= bought
        issuer = self.nodes[order.number % len(self.nodes)]
        self.positions[issuer] += bought

    def result(self) -> object:
        return {
            "orders": self.applied,
            "trades": self.trades,
            "bid": max((each.price for each in self.book if each.quantity > 0), default=None),
            "ask": min((each.price for each in self.book if each.quantity < 0), default=None),
            "positions": self.positions,
            "digest": self.tape.hexdigest(),
        }
