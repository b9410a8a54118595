"""[observables]: operators, and functions of their expectation values."""

from __future__ import annotations

from gpmpi.formula import CORRELATIONS, Formula, has, number, rebuild, spell
from gpmpi.job.errors import shorten
from gpmpi.job.expressions.parameters import DISORDER
from gpmpi.job.expressions.reader import ExpressionReader
from gpmpi.job.spec import Grid, Lattice
from gpmpi.job.toml.entry import Entry

LOG_PARTITION = "lnZ"
_OVER_SITES = ("mean", "sum")
_LONGEST_NAME = 200


def read_observables(
    table: Entry, space: Lattice | Grid | None, expressions: ExpressionReader
) -> dict[str, Formula]:
    entries = table.named()
    if not entries:
        raise table.error('the job needs something to measure, such as n = "dag(a)*a" under [observables].')
    # The result keeps a name as it was typed: g² must not turn into g2.
    labelled = {str(entry.path[-1]).strip(): entry for entry in entries.values()}
    for label, entry in labelled.items():
        _check_label(label, entry, expressions)
    return {label: _Observable(entry, space, expressions).read() for label, entry in labelled.items()}


def _check_label(label: str, entry: Entry, expressions: ExpressionReader) -> None:
    if label in ("", ".", "..") or "/" in label or not label.isprintable() or len(label) > _LONGEST_NAME:
        raise entry.error(
            f"cannot name a group of the result file. Use up to {_LONGEST_NAME} characters, without /."
        )
    if expressions.timeless and label == LOG_PARTITION:
        raise entry.error("a thermal run stores ln Z under this name. Choose another.")


class _Observable:
    def __init__(self, entry: Entry, space: Lattice | Grid | None, expressions: ExpressionReader) -> None:
        self.entry, self.space, self.expressions = entry, space, expressions
        self.kinds = expressions.parameters.names.kinds

    def read(self) -> Formula:
        spatial = ("site", *_OVER_SITES, *CORRELATIONS) if self.space else ()
        formula = rebuild(
            self.expressions.operator(self.entry, "variable", "expect", DISORDER, *spatial), self.settle_site
        )
        if has(formula, *CORRELATIONS):
            self.check_whole(formula)
        return self.outside(formula) if has(formula, "expect") else formula

    def settle_site(self, node: Formula) -> Formula:
        if node.op != "site" or self.space is None:
            return node
        shape, text = self.space.shape, shorten(spell(node))
        if self.kinds.get(node.value) != "mode":
            raise self.entry.error(f"in {text}, only a mode can take a site's indices.")
        if len(node.args) != len(shape):
            example = ", ".join("0" * len(shape))
            raise self.entry.error(f"{text} needs one index for each axis, as in {node.value}[{example}].")
        pairs = list(zip((arg.value for arg in node.args), shape, strict=True))
        if not all(-length <= index < length for index, length in pairs):
            raise self.entry.error(f"{text} lies outside the shape {list(shape)}. Indices count from 0.")
        return Formula("site", tuple(number(index % length) for index, length in pairs), node.value)

    def check_whole(self, formula: Formula) -> None:
        op = next(node.op for node in formula.walk() if node.op in CORRELATIONS)
        mode = formula.args[0]
        if formula.op != op or mode.op != "name" or self.kinds.get(mode.value) != "mode":
            raise self.entry.error(f'{op}() takes one mode and stands alone, as in "{op}(a)".')
        if isinstance(self.space, Lattice) and not self.space.regular:
            raise self.entry.error(
                f"{op}() needs distances, which a graph lacks. Name pairs: dag(a[0])*a[1]."
            )

    def outside(self, node: Formula) -> Formula:
        """The part of a formula that is outside every <...>, where all is plain numbers."""
        if node.op == "expect":
            if has(node.args[0], "expect"):
                raise self.entry.error("<...> cannot stand inside <...>. Expand it, as in <a^2> - <a>^2.")
            return node
        if node.op in _OVER_SITES:
            inner = Formula(node.op, (self.unbracketed(node.args[0], node),))
            return Formula("expect", (inner,), spell(inner))
        self.check_no_operator(node)
        return Formula(node.op, tuple(map(self.outside, node.args)), node.value)

    def check_no_operator(self, node: Formula) -> None:
        if node.op in ("name", "site") and self.kinds.get(node.value) in ("mode", "variable"):
            raise self.entry.error(f"'{node.value}' stands outside <...>. Bracket every operator, or none.")

    def unbracketed(self, node: Formula, whole: Formula) -> Formula:
        """X for a formula that is linear in expectation values and so equals <X>."""
        if node.op == "expect":
            return self.outside(node).args[0]
        self.check_no_operator(node)
        holding = [index for index, arg in enumerate(node.args) if has(arg, "expect")]
        is_linear = (
            node.op in ("add", "neg", "dag", *_OVER_SITES)
            or (node.op == "mul" and len(holding) == 1)
            or (node.op == "div" and holding == [0])
        )
        if holding and not is_linear:
            raise self.entry.error(
                f"{shorten(spell(whole))} is not linear in its expectation values. "
                f"Put {whole.op}() inside each <...>, or leave it out to get a value for each site."
            )
        return Formula(node.op, tuple(self.unbracketed(arg, whole) for arg in node.args), node.value)
