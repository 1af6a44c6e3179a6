"""Orders a graph so that few values are alive at once, and places each node in or out of its loop."""

from collections import defaultdict

from torchsamp.fusion.graph import Graph

#: A value with more users than this is kept in memory anyway, so its users are not hurried.
_FEW_USERS = 10
LEAVES = ("constant", "input", "shared")


def schedule(graph: Graph, outputs: list[int]) -> dict[int, list[int]]:
    """The live nodes in order: those of each loop's body under the loop's number, the rest under 0."""
    nodes, live = graph.nodes, sorted(graph.reachable(outputs))
    scope: dict[int, int] = {}
    members: dict[int, list[int]] = defaultdict(list)
    for number in live:
        node = nodes[number]
        if node.op == "carried":
            scope[number] = node.detail[0]
        elif node.op in ("loop", "final"):
            scope[number] = 0
        else:
            scope[number] = max((scope[argument] for argument in node.arguments), default=0)
        if node.op not in LEAVES:
            members[scope[number]].append(number)

    def needs(number: int) -> list[int]:
        """Its arguments in the same scope. A loop needs all that its body takes from outside."""
        node = nodes[number]
        readers = members[node.detail[0]] if node.op == "loop" else []
        arguments = dict.fromkeys(a for reader in (number, *readers) for a in nodes[reader].arguments)
        return [a for a in arguments if scope[a] == scope[number] and nodes[a].op not in LEAVES]

    return {0: []} | {key: _order({number: needs(number) for number in group}) for key, group in members.items()}


def _order(needs: dict[int, list[int]]) -> list[int]:
    """Depth first from the results, but following each new value to the users that it makes ready.

    Autograd lists the whole forward pass before the backward one. This order finishes one pair of
    particles, forward and backward, before it starts the next, so that the pair stays in registers.
    The deepest argument goes first, so that a long sum starts at its first term and no term waits.
    """
    users: dict[int, list[int]] = defaultdict(list)
    depth: dict[int, int] = {}
    for number, arguments in needs.items():
        depth[number] = 1 + max((depth[argument] for argument in arguments), default=0)
        for argument in arguments:
            users[argument].append(number)
    missing = {number: len(arguments) for number, arguments in needs.items()}
    order: dict[int, None] = {}
    wanted = [number for number in reversed(needs) if not users[number]]
    while wanted:
        number = wanted[-1]
        if number in order:
            wanted.pop()
        elif missing[number]:
            waiting = (argument for argument in needs[number] if argument not in order)
            wanted.extend(sorted(waiting, key=lambda argument: (depth[argument], -argument)))
        else:
            order[wanted.pop()] = None
            for user in reversed(users[number]):
                missing[user] -= 1
                if not missing[user] and len(users[number]) <= _FEW_USERS:
                    wanted.append(user)
    return list(order)
