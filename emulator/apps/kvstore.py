"""A replicated key-value store whose transactions take no locks, and need no leader and no votes.

A node runs a transaction on its own copy, and publishes what it read and what it would write. All nodes get
the publications in one order, so each comes to the same decision alone: a transaction commits if what it read
still stands. The transactions here move money between accounts, so the total shows any that went wrong.
"""

from __future__ import annotations

import random

from emulator.programs.actors.actor import Actor


class KVStore(Actor):
    """Parameters: `accounts`, how many there are; `transfers`, how many each node is to commit."""

    def setup(self) -> None:
        self.store = {f"account{number}": 100 for number in range(self.params.get("accounts", 8))}
        if len(self.store) < 2:
            raise ValueError("a transfer needs two accounts: set accounts to 2 or more")
        self.to_commit = self.params.get("transfers", 10)
        self.draw = random.Random(f"{self.seed}:{self.node}")
        self.transfer()

    def transfer(self) -> None:
        if self.to_commit > 0:
            payer, payee = self.draw.sample(list(self.store), 2)
            read = {payer: self.store[payer], payee: self.store[payee]}
            amount = self.draw.randint(0, read[payer])
            self.publish({"read": read, "write": {payer: read[payer] - amount, payee: read[payee] + amount}})

    def on_publish(self, source: str, transaction: dict[str, dict[str, int]]) -> None:
        commits = all(self.store[key] == value for key, value in transaction["read"].items())
        if commits:
            self.store.update(transaction["write"])
        if source == self.node:
            self.record("commit" if commits else "abort", **transaction)
            self.to_commit -= commits
            self.transfer()

    def result(self) -> dict[str, int]:
        return self.store
