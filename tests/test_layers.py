import ast
from pathlib import Path

import jaxvbs

LAYERS = [
    {"_loops", "_atomic", "_tracing"},
    {"_programs", "_time_axis"},
    {"__init__", "_algebra", "_compiler", "_cpu", "_lengths", "_ellipses", "_progress"},
    {"_checks", "_kalman"},
    {"_domains"},
    {"_noise", "_fixed_point"},
    {"_model"},
    {"_learned"},
    {"_ready"},
    {"_fit"},
    {"_queries", "_batch"},
    {"_studies", "_tuning", "_live"},
    {"_tables", "plot"},
    {"_files"},
    {"_cli"},
    {"__main__"},
]


def test_imports_run_one_way():
    root = Path(jaxvbs.__file__).parent
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                imported = (node.module or node.names[0].name).partition(".")[0]
                assert height[imported] < height[parts[0]], f"{path.name} imports {imported}"
