"""A layer imports, at module level, only from those below it; no plugin imports another."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_base", "_native", "_model", "_compiler", "_ode", "_engine", "_results", "_io", "_driver"),
    *("_hawkes", "diagnostics", "testing", "_gradients", "_fitting"),
]


def imports(node, nested):
    """The names imported under `node`; with `nested`, also in functions and for type checkers."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        assert not getattr(node, "level", 0), "imports are absolute"
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        yield from (prefix + each.name for each in node.names)
    typing_only = isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)
    if nested or not (typing_only or isinstance(node, ast.FunctionDef)):
        for child in ast.iter_child_nodes(node):
            yield from imports(child, nested)


def height(name):
    """The public faces are above every layer."""
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_one_way():
    wrong = set()
    for file in [*ROOT.glob("jumpkit/**/*.py"), *ROOT.glob("plugins/**/*.py")]:
        top, part, *_ = (path := file.relative_to(ROOT)).parts
        for name in imports(ast.parse(file.read_text()), nested=top == "plugins"):
            package, target, *_ = *name.split("."), ""
            upward = top == package == "jumpkit" and height(target) > height(part)
            if upward or (package.startswith("jumpkit_") and package != part):
                wrong.add((path.as_posix(), target if upward else package))
    assert not wrong


def test_no_plugin_assigns_to_a_field_of_the_run():
    written = [
        (file.name, node.attr)
        for file in ROOT.glob("plugins/**/*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if ast.unparse(node.value) == "run"
    ]
    assert not written
