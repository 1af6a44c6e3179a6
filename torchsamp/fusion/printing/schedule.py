"""Orders a graph so that few values are alive at once, and places each node in or out of a solver's iteration."""

import itertools
from collections import defaultdict
from typing import NamedTuple

from torchsamp.fusion.graph import Node

#: A value with more users than this is kept in memory anyway, so its users are not hurried.
_FEW_USERS = 10
_LEAVES = ("constant", "input", "shared")
_SUMS = ("add", "sub", "fma")
#: Sums in opposite orders would send the search to and fro. It stops serving them after so many visits to a node.
_PATIENCE = 4


class _Links(NamedTuple):
    nodes: list[Node]
    needs: list[list[int]]  #: each node's arguments in its own scope
    users: list[list[int]]
    depth: list[int]
    missing: list[int]  #: how many of its needs are not placed yet, or −1 once it is placed itself


def schedule(nodes: list[Node], outputs: list[int]) -> dict[int, list[int]]:
    """The live nodes in order: those of each iteration's body under its scope, the rest under 0."""
    scope, depth = [0] * len(nodes), [0] * len(nodes)  # a leaf has the depth 0
    needs: list[list[int]] = [[]] * len(nodes)
    users: list[list[int]] = [[]] * len(nodes)
    members: dict[int, list[int]] = defaultdict(list)
    for number in _live(nodes, outputs):
        op, _, arguments, detail = nodes[number]
        if op in _LEAVES:
            continue
        own = 0
        if op in ("carried", "loop", "element"):
            own = detail[0]
        elif op == "iteration":  # it needs all that its body takes from outside
            arguments += tuple(argument for reader in members[detail[0]] for argument in nodes[reader].arguments)
        elif op != "final":
            for argument in arguments:
                if scope[argument] > own:
                    own = scope[argument]
        needed, deepest = [], 0
        for argument in arguments:
            if depth[argument] and scope[argument] == own and argument not in needed:
                needed.append(argument)
                users[argument].append(number)
                if depth[argument] > deepest:
                    deepest = depth[argument]
        scope[number], depth[number], needs[number], users[number] = own, deepest + 1, needed, []
        members[own].append(number)
    links = _Links(nodes, needs, users, depth, list(map(len, needs)))
    return {0: []} | {key: _order(group, links) for key, group in members.items()}


def _live(nodes: list[Node], outputs: list[int]) -> list[int]:
    live = [False] * len(nodes)
    for number in outputs:
        live[number] = True
    for number in reversed(range(len(nodes))):
        if live[number]:
            for argument in nodes[number].arguments:
                live[argument] = True
    return list(itertools.compress(range(len(nodes)), live))


def _order(group: list[int], links: _Links) -> list[int]:
    """Depth first from the results, but following each new value to the users that it makes ready.

    Autograd lists the whole forward pass before the backward one. This order finishes one pair of
    particles, forward and backward, before it starts the next, so that the pair stays in registers.
    The deepest argument goes first, so that a long sum starts at its first term and no term waits.
    A value that goes into several sums, as a pair's force does, must not wait for one that is behind: that sum
    is brought up to it at once, or else all pairs would be kept until the sum's turn came.
    """
    nodes, needs, users, depth, missing = links
    order, patience = [], _PATIENCE * len(group)
    wanted = [number for number in reversed(group) if not users[number]]
    while wanted:
        number = wanted[-1]
        if missing[number] > 0:
            waiting = [argument for argument in needs[number] if missing[argument] >= 0]
            if len(waiting) > 1:
                waiting.sort(reverse=True)
                waiting.sort(key=depth.__getitem__)
            wanted += waiting
            patience -= 1
            continue
        wanted.pop()
        if missing[number]:
            continue
        missing[number] = -1
        order.append(number)
        count, ready = len(users[number]), []
        for user in reversed(users[number]):
            missing[user] -= 1
            if count > _FEW_USERS:
                continue
            if not missing[user]:
                ready.append(user)
            elif count > 1 and missing[user] == 1 and nodes[user].op in _SUMS and patience > 0:
                for other in needs[user]:
                    if missing[other] >= 0 and nodes[other].op in _SUMS and len(users[other]) == 1:
                        wanted.append(user)
        wanted += ready
    return order
