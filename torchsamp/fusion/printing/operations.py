"""Each scalar operation of a graph as a C++ expression, for vectors of replicas and for GPU threads alike."""

from torchsamp.fusion.graph import INTEGER, LONG, MASK, REAL, Node

#: What a CPU's kernel starts with. A GPU has a header of its own in place of all but the last.
HEADERS = ("lanes.h", "elementary.h", "special.h")
#: The real functions that a device's header defines as `v_<name>`, with their numbers of arguments.
FUNCTIONS = {
    **dict.fromkeys("inverse sqrt abs round floor trunc narrow exp expm1 log log1p tanh erf erfc lgamma".split(), 1),
    **dict.fromkeys("sin cos sinpi cospi asin acos atan quick_inverse quick_sqrt plain_log".split(), 1),
    **dict.fromkeys("copysign fmod atan2 pow".split(), 2),
    "fma": 3,
}
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^", "shift": ">>"}
COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
#: Integers wrap round, as in torch, which C++ promises of unsigned ones only.
_UNSIGNED = {INTEGER: "vu", LONG: "vul"}


def expression(node: Node, operand_kind: str, names: list[str]) -> str:
    """The value of `node`, from the `names` of its arguments, the first of which has the kind `operand_kind`."""
    (op, kind, _, detail), first, last = node, names[0], names[-1]
    if kind in _UNSIGNED and op in ("add", "sub", "mul", "logical_shift"):
        unsigned = _UNSIGNED[kind]
        return f"(v{kind})(({unsigned}){first} {INFIX.get(op, '>>')} ({unsigned}){last})"
    if op in INFIX:
        return f"{first} {INFIX[op]} {last}"
    if op in COMPARISONS:
        if op == "eq" and operand_kind == LONG:  # in halves, since GCC compares such long vectors lane by lane
            return f"TO(vb, (TO(vi, {first} ^ {last}) | TO(vi, (vul)({first} ^ {last}) >> 32)) == I(0))"
        test = f"{first} {COMPARISONS[op]} {last}"
        return test if operand_kind == REAL else f"TO(vb, {test})"
    match op:
        case "fma":
            return f"v_fma({detail[0]}{first}, {names[1]}, {detail[1]}{last})"
        case "neg":
            return f"-{first}" if kind == REAL else f"(v{kind})(-({_UNSIGNED[kind]}){first})"
        case "not" if kind != MASK:
            return f"~{first}"
        case "cast":
            return f"TO(v{kind}, {first})"
        case "lookup":
            return f"lookup(shared + {detail[0]}, {first}, {detail[1]})"
        case "polygamma":
            return f"v_polygamma<{detail}>({first})"
        case "entry":
            return f"{first}[{detail}]"
        case "carried" | "final":
            return last
    return f"v_{op}({', '.join(names)})"
