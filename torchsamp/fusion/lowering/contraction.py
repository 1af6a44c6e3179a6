"""Fuses products into the sums that take them. Compilers are told not to, since they cannot know which may be."""

from torchsamp.fusion.graph import REAL, Graph, Node


def contract(graph: Graph, outputs: list[int], written: set[int]) -> None:
    """Make `fma` nodes of sums, other than the `written` ones, wherever that saves the product's own operation.

    Such a node's detail is the signs of its product and of its last term, each "" or "-".
    """
    nodes = graph.nodes
    live, needed, sums = set(outputs), set(outputs), []
    for number in range(len(nodes) - 1, 0, -1):
        if number in live:
            op, kind, arguments, _ = nodes[number]
            live.update(arguments)
            if kind == REAL and op in ("add", "sub") and number not in written:
                sums.append(number)
            else:
                needed.update(arguments)
    for number in sums:
        op, _, (a, b), _ = nodes[number]
        sign = "-" if op == "sub" else ""
        if b not in needed and nodes[b].op == "mul" and a != b:
            nodes[number] = Node("fma", REAL, (*nodes[b].arguments, a), (sign, ""))
            needed.add(a)
        elif a not in needed and nodes[a].op == "mul" and a != b:
            nodes[number] = Node("fma", REAL, (*nodes[a].arguments, b), ("", sign))
            needed.add(b)
