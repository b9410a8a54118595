"""Measuring, rebuilding and spelling formulas, at a cost that counts shared branches once."""

from __future__ import annotations

from collections.abc import Callable

from gpmpi.formula import Formula
from gpmpi.job import limits
from gpmpi.job.wording import Mistake

_BINDING = {"add": 1, "neg": 2, "mul": 3, "div": 3, "pow": 4}


def check_size(formula: Formula) -> None:
    """Refuse a tree that is too deep to recurse into, or too large when written out."""
    level, nodes = {id(formula): (formula, 1)}, 0
    for _ in range(limits.DEPTH):
        below: dict[int, tuple[Formula, int]] = {}
        for node, copies in level.values():
            nodes += copies
            for arg in node.args:
                below[id(arg)] = arg, copies + below.get(id(arg), (arg, 0))[1]
        if nodes > limits.NODES:
            raise Mistake(f"written out, the expression passes the limit of {limits.NODES:,} operations.")
        if not (level := below):
            return
    raise Mistake(f"written out, the expression nests deeper than the limit of {limits.DEPTH} operations.")


def rebuild(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """Apply `change` to every node, leaves first."""
    done: dict[int, Formula] = {}

    def visit(node: Formula) -> Formula:
        if id(node) not in done:
            args = tuple(map(visit, node.args))
            same = all(new is old for new, old in zip(args, node.args, strict=True))
            done[id(node)] = change(node if same else Formula(node.op, args, node.value))
        return done[id(node)]

    return visit(formula)


def has(formula: Formula, *ops: str) -> bool:
    return any(node.op in ops for node in formula.walk())


def spell(formula: Formula, binding: int = 0) -> str:
    """Text for a formula, in brackets if it binds less tightly than `binding`."""
    op, args = formula.op, formula.args
    if op == "number":
        text = spell_number(formula.value)
        return f"({text})" if binding > 1 and ("-" in text or "+" in text) else text
    if op == "name":
        return str(formula.value)
    if op == "expect":
        return f"<{spell(args[0])}>"
    if op not in _BINDING:
        inner = ", ".join(map(spell, args))
        return f"{formula.value}[{inner}]" if op == "site" else f"{op}({inner})"
    own = _BINDING[op]
    if op == "neg":
        text = "-" + spell(args[0], own + 1)
    else:
        parts = [spell(args[0], own + (op == "pow")), *(spell(arg, own + 1) for arg in args[1:])]
        text = {"add": " + ", "mul": "*", "div": "/", "pow": "^"}[op].join(parts).replace("+ -", "- ")
    return f"({text})" if own < binding else text


def spell_number(value: complex) -> str:
    value = complex(value)
    return repr(value).strip("()") if value.imag else repr(value.real).removesuffix(".0")
