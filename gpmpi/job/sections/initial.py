"""[initial]: the state in which each mode starts."""

from __future__ import annotations

import numpy as np

from gpmpi.formula import TIME, Formula, call, number
from gpmpi.job.expressions.reader import NONNEGATIVE, REAL, Demand, ExpressionReader
from gpmpi.job.spec import InitialState
from gpmpi.job.tables.site_values import Sites
from gpmpi.job.toml.entry import Entry

_COUNT = Demand("a whole number, 0 or more", lambda x: (x >= 0) & (x == np.round(x)))
# Each state's arguments and what they must be. The first is required, and the rest are 0 if left out.
_ARGUMENTS: dict[str, dict[str, Demand | None]] = {
    "vacuum": {},
    "coherent": {"alpha": None},
    "thermal": {"n": NONNEGATIVE},
    "fock": {"n": _COUNT},
    "squeezed": {"r": REAL, "phi": REAL, "alpha": None},
    "cat": {"alpha": None, "phase": REAL},
}
_GREEK = {"α": "alpha", "φ": "phi", "ϕ": "phi"}
_SMALLEST_NORM = 1e-24


def read_states(
    table: Entry, modes: tuple[str, ...], expressions: ExpressionReader, sites: Sites
) -> dict[str, InitialState]:
    given, vacuum = (
        table.by_name(dict.fromkeys(modes), "one of the modes"),
        InitialState("vacuum", {"spread": number(0)}),
    )
    return {
        mode: _read_state(given[mode], mode, expressions, sites) if mode in given else vacuum
        for mode in modes
    }


def _read_state(entry: Entry, mode: str, expressions: ExpressionReader, sites: Sites) -> InitialState:
    if isinstance(entry.value, str) and entry.value.strip().isalpha():
        entry = entry.holding({"state": entry.value})
    if not isinstance(entry.value, dict):
        raise entry.must_be('a state, such as { state = "coherent", alpha = 1 }')
    every_key = dict.fromkeys(key for arguments in _ARGUMENTS.values() for key in arguments)
    keys = entry.keywords("state", *every_key, "spread", aliases=_GREEK)
    kind = keys.pop("state").choice(*_ARGUMENTS)
    demands = {**_ARGUMENTS[kind], "spread": NONNEGATIVE}
    for key, given in keys.items():
        if given and key not in demands:
            raise given.error(f"does not fit a {kind} state, which takes {', '.join(demands)}.")
    for key in list(_ARGUMENTS[kind])[:1]:
        if not keys[key]:
            raise entry.error(f'a {kind} state needs {key}, as in {{ state = "{kind}", {key} = 1 }}.')
    arguments = {
        key: _read_argument(keys[key].otherwise(0), f"{key}({mode})", demand, expressions, sites)
        for key, demand in demands.items()
    }
    if kind == "cat":
        _check_cat(arguments, entry, expressions)
    return InitialState(kind, arguments)


def _read_argument(
    entry: Entry, hidden: str, demand: Demand | None, expressions: ExpressionReader, sites: Sites
) -> Formula:
    if not isinstance(entry.value, list | dict):
        return expressions.checked(entry, demand, fixed=[TIME])
    formula = expressions.parameters.add_hidden(hidden, sites.values(entry))
    if demand:
        expressions.require(formula, entry, demand)
    return formula


def _check_cat(arguments: dict[str, Formula], entry: Entry, expressions: ExpressionReader) -> None:
    evenness = call("cos", call("div", arguments["phase"], number(2)))
    size = call("add", call("abs", arguments["alpha"]), call("abs", evenness))
    for value, point in expressions.parameters.values(size):
        if np.any(bad := value < _SMALLEST_NORM**0.5):
            raise entry.error(
                f"an odd cat with alpha = 0 is no state{expressions.parameters.where(size, point, bad)}. "
                'Its limit is { state = "fock", n = 1 }.'
            )
