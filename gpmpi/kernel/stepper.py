"""A system's equations as an integrator sees them: calls that build the graph of one step."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

from gpmpi.formula import Formula, call, name, number
from gpmpi.kernel import complexes
from gpmpi.kernel.complexes import ONE, ZERO, Complex
from gpmpi.kernel.factoring import factored_sum, quotient
from gpmpi.kernel.graph import Graph, Value, Varies, apply
from gpmpi.kernel.lowering import STEP, Lowering, Parameters, increment_name, square_roots
from gpmpi.kernel.routine import Routine, Tables
from gpmpi.system import LOG_WEIGHT, System, conjugate_name


@dataclass(frozen=True)
class Coupling:
    """A sum over bonds, which the formulas know by two names: over α, and with conjugate factors over β."""

    names: tuple[str, str]
    real: bool


@dataclass(frozen=True)
class State:
    """A value for each variable; one that is missing is zero."""

    values: Mapping[str, Complex]

    def __getitem__(self, variable: str) -> Complex:
        return self.values.get(variable, ZERO)

    def __add__(self, other: State) -> State:
        return State({key: self[key] + other[key] for key in {**self.values, **other.values}})

    def __mul__(self, factor: float) -> State:
        return State({key: value * factor for key, value in self.values.items()})

    def scaled(self, factors: Mapping[str, Complex]) -> State:
        return State({key: value * factors.get(key, ONE) for key, value in self.values.items()})


def modes_of(system: System) -> list[str]:
    variables = set(system.variables)
    return [variable for variable in system.variables if conjugate_name(variable) in variables]


def row_order(system: System) -> list[str]:
    """Variable k has rows 2k and 2k + 1. Modes come first, each α before its β."""
    paired = [variable for mode in modes_of(system) for variable in (mode, conjugate_name(mode))]
    return list(dict.fromkeys([*paired, *system.variables]))


def _rates(variable: str, terms: list[Formula]) -> list[Formula] | None:
    rates = [rate for term in terms if (rate := quotient(term, name(variable))) is not None]
    return rates if len(rates) == len(terms) and variable != LOG_WEIGHT else None


def proportional_equations(system: System) -> dict[str, list[Formula]]:
    """For each variable that is a factor of its whole equation: drift and noises, divided by it."""
    rows = zip(system.variables, system.drift, system.noise, strict=True)
    return {v: rates for v, drift, noise in rows if (rates := _rates(v, [drift, *noise.values()]))}


def _linear_noises(system: System) -> dict[str, list[Formula]]:
    """For each variable whose noises are fixed multiples of it: those multiples."""
    found = {
        v: _rates(v, list(noise.values())) for v, noise in zip(system.variables, system.noise, strict=True)
    }
    return {
        v: rates
        for v, rates in found.items()
        if rates and all(found.keys().isdisjoint(r.names()) for r in rates)
    }


def squared_size(system: System, state: State) -> Value:
    """Σ|αβ|² over the modes, or Σ|x|² over hand-written variables: what grows when a trajectory spikes."""
    products = [state[mode] * state[conjugate_name(mode)] for mode in modes_of(system)]
    values = products or [state[variable] for variable in system.variables if variable != LOG_WEIGHT]
    return sum((value.norm for value in values), 0.0)


class Stepper:
    """Inputs of its graph are labelled ("row", k), ("step", 0), or as the entries of its tables."""

    def __init__(self, system: System, parameters: Parameters, couplings: tuple[Coupling, ...]) -> None:
        self.system, self.couplings = system, couplings
        self.graph, self.tables = Graph(), Tables()
        self.order = row_order(system)
        self.peak_row = 2 * len(self.order)
        self.noise_row = self.peak_row + 1
        self.start = State(
            {v: Complex(self.row(2 * k), self.row(2 * k + 1)) for k, v in enumerate(self.order)}
        )
        roots = {root for row in system.noise for entry in row.values() for root in square_roots(entry)}
        self._real_inputs = {STEP, *map(increment_name, system.noises)}
        self._lower = Lowering(parameters, self._real_inputs, followed=roots)
        self._roots: dict[Hashable, Value] = {}
        self._proportional, self._linear = proportional_equations(system), _linear_noises(system)
        self._routine = cache(self._make_routine)

    def row(self, index: int) -> Value:
        return self.graph.input(("row", index))

    def increment(self, state: State, at: float, share: float = 1.0) -> State:
        """(drift × step + noise × Wiener increments) × share"""
        return self._call("increment", state, at, share)

    def drift(self, state: State, at: float, share: float) -> State:
        return self._call("drift", state, at, share)

    def noise_factors(self, at: float, share: float) -> dict[str, Complex]:
        """What the noise multiplies a variable by, where it is a fixed multiple of that variable."""
        exponents = self._call("noise_exponent", self.start, at, share)
        return {variable: complexes.exp(exponents[variable]) for variable in self._linear}

    def other_noise(self, state: State, at: float) -> State:
        """The noise's increment for all other variables."""
        return self._call("noise", state, at, 1.0)

    def growth(self, state: State, at: float) -> State:
        """The increment, but of the logarithm for variables whose equations are proportional to them."""
        return self._call("growth", state, at, 1.0)

    def grown(self, start: State, growth: State) -> State:
        def move(variable: str) -> Complex:
            if variable in self._proportional:
                return start[variable] * complexes.exp(growth[variable])
            return start[variable] + growth[variable]

        return State({variable: move(variable) for variable in self.order})

    def pooled(self, growth: State) -> State:
        """Where `growth` reads a mode only through αβ, α can take β's share, which saves an exponential."""
        values = dict(growth.values)
        for alpha in modes_of(self.system):
            beta = conjugate_name(alpha)
            if {alpha, beta} <= self._proportional.keys() - self._read_alone:
                values[alpha], values[beta] = growth[alpha] + growth[beta], ZERO
        return State(values)

    @cached_property
    def _read_alone(self) -> set[str]:
        """The variables that the growth reads other than as αβ. Bonds read them all."""
        system, pairs = self.system, [(name(m), name(conjugate_name(m))) for m in modes_of(self.system)]
        products = {call("mul", *pair[::way]): number(1) for pair in pairs for way in (1, -1)}
        rows = zip(system.variables, system.drift, system.noise, strict=True)
        terms = (term for row in rows for term, _ in self._terms("growth", *row))
        read = {variable for term in terms for variable in term.substitute(products).names()}
        return set(system.variables) if self.couplings else read

    def _make_routine(self, kind: str) -> Routine:
        system, outputs = self.system, dict[Hashable, Value]()
        changing = {*system.variables, *(its for coupling in self.couplings for its in coupling.names)}
        is_costly = cache(lambda factor: not changing.isdisjoint(factor.names()))
        for variable, drift, noise in zip(system.variables, system.drift, system.noise, strict=True):
            value = self._lower(factored_sum(self._terms(kind, variable, drift, noise), is_costly))
            outputs |= {(variable, "re"): value.re, (variable, "im"): value.im}
        needed = {node.label for node in Routine(kind, outputs).arguments}
        for root, value in self._lower.roots.items():
            if (root, "re") in needed:
                outputs |= {(root, "re"): value.re, (root, "im"): value.im}
        return Routine(kind, outputs)

    def _terms(
        self, kind: str, variable: str, drift: Formula, noise: Mapping[str, Formula]
    ) -> list[tuple[Formula, Formula]]:
        """What a routine adds up for a variable: formulas, each with its dt or dW."""
        terms, increments = [drift, *noise.values()], [name(STEP), *(name(increment_name(w)) for w in noise)]
        chosen, first = {
            "increment": (terms, 0),
            "growth": (self._proportional.get(variable, terms), 0),
            "drift": (terms[:1], 0),
            "noise": ([] if variable in self._linear else terms[1:], 1),
            "noise_exponent": (self._linear.get(variable, []), 1),
        }[kind]
        return list(zip(chosen, increments[first:], strict=False))

    def _call(self, kind: str, state: State, at: float, share: float) -> State:
        routine = self._routine(kind)
        inputs: dict[Hashable, Value] = {
            (root, part): 0.0 for root in self._lower.roots for part in ("re", "im")
        }
        inputs |= self._roots | self._neighbours(state)
        step = self.graph.input(("step", 0), Varies.IN_TIME)
        inputs[STEP, "re"] = step * share
        for place, noise in enumerate(self.system.noises):
            inputs[increment_name(noise), "re"] = self.row(self.noise_row + place) * (
                apply("sqrt", step) * share
            )
        for variable in self.order:
            inputs |= {(variable, "re"): state[variable].re, (variable, "im"): state[variable].im}
        outputs = routine.call(self.graph, self.tables, inputs, at)
        self._roots |= {key: value for key, value in outputs.items() if isinstance(key[0], Formula)}  # type: ignore[index]
        return State({v: Complex(outputs[v, "re"], outputs[v, "im"]) for v in self.order})

    def _neighbours(self, state: State) -> dict[Hashable, Value]:
        paired = self.order[: 2 * len(modes_of(self.system))]
        rows = tuple(part for variable in paired for part in (state[variable].re, state[variable].im))
        sums: dict[Hashable, Value] = {}
        for index, coupling in enumerate(self.couplings):
            shared = self.graph.node("share", rows, None, Varies.BY_CELL)
            gathered = self.graph.node("gather", (shared,), (index, coupling.real), Varies.BY_CELL)
            keys = [(its, part) for its in coupling.names for part in ("re", "im")]
            sums |= {
                key: self.graph.node("result", (gathered,), k, Varies.BY_CELL) for k, key in enumerate(keys)
            }
        return sums
