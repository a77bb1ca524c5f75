"""A tree over the nodes, along which news can be gathered at the first with one message from each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass
class Branch:
    """One node's place in the tree."""

    parent: str | None  # None at the root
    depth: int
    subtree: int  # the node and all below it, as a bit mask of their indices


def spanning_tree(peers: Mapping[str, Sequence[str]], index: Mapping[str, int]) -> dict[str, Branch]:
    """The tree of the shortest paths from the first node."""
    root = next(iter(index))
    tree = {root: Branch(None, 0, 1 << index[root])}
    reached = [root]
    for name in reached:  # which grows meanwhile
        for peer in peers[name]:
            if peer not in tree:
                tree[peer] = Branch(name, tree[name].depth + 1, 1 << index[peer])
                reached.append(peer)
    for branch in reversed(tree.values()):
        if branch.parent is not None:
            tree[branch.parent].subtree |= branch.subtree
    return tree
