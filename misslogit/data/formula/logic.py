"""R's three-valued logic, by which a missing value need not leave an expression unknown.

``True | NA`` is true, ``False & NA`` is false, and ``np.where`` needs only the branch it takes.
The expression is evaluated with a stand-in for each missing value. The result holds for the rows in
which no stand-in could have changed it.
"""

import ast
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from misslogit.arrays import Array

# For each operator, the value of one operand that settles its result.
_SETTLING = {"BitOr": True, "BitAnd": False, "logical_or": True, "logical_and": False}


def _operation(node: ast.AST) -> tuple[str, list[ast.expr]]:
    """The name and the operands of an operator or a call."""
    if isinstance(node, ast.BinOp):
        return type(node.op).__name__, [node.left, node.right]
    if isinstance(node, ast.Call) and not node.keywords:
        return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy."), node.args
    return "", []


def _can_settle(node: ast.AST) -> bool:
    name, operands = _operation(node)
    return (name in _SETTLING and len(operands) == 2) or (name == "where" and len(operands) == 3)


@lru_cache(1000)
def has_logic(code: str) -> bool:
    return any(map(_can_settle, ast.walk(ast.parse(code))))


def settled_rows(code: str, missing: Array, evaluate: Callable[[str], Array]) -> Array:
    """Mark the rows in which an expression is known, from the rows × variables that are missing.

    ``evaluate`` gives a part of the code for each row, with the stand-ins.
    """

    def settles(node: ast.expr, name: str) -> Array:
        result = evaluate(ast.unparse(node))
        on_bits = name.startswith("Bit") and result.dtype.kind != "b"  # of whole numbers
        return known(node) & ((result != 0) == _SETTLING[name]) & (not on_bits)

    def known(node: ast.AST) -> Array:
        if isinstance(node, ast.Name) and node.id.startswith("_v"):
            return ~missing[:, int(node.id.removeprefix("_v"))]
        children = [np.ones(len(missing), bool), *map(known, ast.iter_child_nodes(node))]
        whole, (name, operands) = np.all(children, axis=0), _operation(node)
        if whole.all() or not _can_settle(node):
            return whole
        if name == "where":
            test, first, second = operands
            return known(test) & np.where(evaluate(ast.unparse(test)), known(first), known(second))
        return whole | settles(operands[0], name) | settles(operands[1], name)

    return known(ast.parse(code, mode="eval").body)
