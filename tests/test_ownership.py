"""Each piece of state has one owner, and each class a name of its own."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    str(file.relative_to(ROOT)): ast.parse(file.read_text())
    for folder in ("ncbroadcast", "sender", "receiver")
    for file in (ROOT / folder).rglob("*.py")
}


def foreign_writes(module):
    """Assignments to attributes that none of the module's own classes has."""
    stores = [
        node
        for node in ast.walk(module)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
    ]
    own = {node.attr for node in stores if ast.unparse(node.value) == "self"}
    own |= {ast.unparse(node.target) for node in ast.walk(module) if isinstance(node, ast.AnnAssign)}
    return [ast.unparse(node) for node in stores if node.attr not in own and ast.unparse(node.value) != "sys"]


def test_no_module_sets_the_fields_of_anothers_classes():
    assert foreign_writes(ast.parse("member.quiet |= True")) == ["member.quiet"]
    assert {name: writes for name, module in MODULES.items() if (writes := foreign_writes(module))} == {}


def test_no_two_classes_share_a_name():
    nodes = (node for module in MODULES.values() for node in ast.walk(module))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
