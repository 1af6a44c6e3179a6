import ast

from models import ROOT

LAYERS = [
    "__main__ __init__ kernels",
    "cli",
    "workflows",
    "run",
    "report",
    "language",
    "formats",
    "engine",
    "learning training",
    "samplers",
    "method",
    "intake",
    "cvs systems",
    "fusion",
    "records",
    "batch errors garbage",
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}


def test_imports_point_one_way():
    for path in (ROOT / "torchsamp").rglob("*.py"):
        part = path.relative_to(ROOT / "torchsamp").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchsamp."):
                assert DEPTH[node.module.split(".")[1]] >= DEPTH[part], (path, node.module)
