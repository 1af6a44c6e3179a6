"""Each scalar operation of a graph as a C++ expression."""

from torchsamp.fusion.graph import INTEGER, REAL, Node

INFIX = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^", "shift": ">>"}
COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}


def expression(node: Node, operand_kind: str, names: list[str]) -> str:
    (op, kind, _, detail), first, last = node, names[0], names[-1]
    if op in INFIX:
        return f"{first} {INFIX[op]} {last}"
    if op in COMPARISONS:
        test = f"{first} {COMPARISONS[op]} {last}"
        return f"TO(vb, {test})" if operand_kind == INTEGER else test
    if op == "where":
        return f"{f'TO(vi, {first})' if kind == INTEGER else first} ? {names[1]} : {last}"
    if op == "lookup":
        return f"lookup(shared + {detail[0]}, {first}, {detail[1]})"
    return {
        "neg": f"-{first}",
        "not": f"~{first}",
        "cast": f"TO(v{kind}, {first})",
        "logical_shift": f"(vi)((vu){first} >> (vu){last})",
        "entry": f"{first}[{detail}]",
        "carried": first,
        "final": last,
        "abs": f"v_abs({first})" if kind == REAL else f"{first} < 0 ? -{first} : {first}",
    }.get(op, f"v_{op}({', '.join(names)})")
