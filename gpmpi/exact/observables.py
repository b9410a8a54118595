"""Observables from the expectation values of normally ordered monomials. Arrays are [time, entry]."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gpmpi.exact.operators import Monomial, NormalForm, Operators, lowering
from gpmpi.formula import CORRELATIONS, TIME, Formula, evaluate, name
from gpmpi.geometry import distance_axes, momentum_axes, site_axes
from gpmpi.job.spec import Grid, Lattice
from gpmpi.statistics.layout import Axis

Moments = Callable[[Monomial], np.ndarray]


class Measure(NamedTuple):
    axes: tuple[Axis, ...]
    value: Callable[[Moments], np.ndarray]


class Observables:
    def __init__(self, operators: Operators) -> None:
        self.measures, self.real = {}, {}
        self.operators, self.times = operators, np.array(operators.job.schedule.times)
        self._shape = operators.lattice.shape if operators.lattice else ()
        self._places = np.array(list(np.ndindex(self._shape)))
        asked: dict[Monomial, np.ndarray] = {}
        probe = _probe(operators.modes, len(self.times))
        for label, formula in operators.job.observables.items():
            with operators.job.source.blaming(f"observables.{label}"):
                self.measures[label] = self._measure(formula)
            trial = self._value(label, lambda monomial: asked.setdefault(monomial, probe(monomial)))
            self.real[label] = is_real(trial)
        self.monomials = list(asked)

    def values(self, moments: Mapping[Monomial, np.ndarray]) -> dict[str, np.ndarray]:
        return {label: self._value(label, moments.__getitem__) for label in self.measures}

    def _value(self, label: str, moments: Moments) -> np.ndarray:
        measure = self.measures[label]
        shape = tuple(len(axis.values) for axis in measure.axes)
        with np.errstate(all="ignore"):
            value = np.broadcast_to(measure.value(moments), (len(self.times), int(np.prod(shape))))
        return value.reshape(-1, *shape).astype(complex)

    def _measure(self, formula: Formula) -> Measure:
        if formula.op in CORRELATIONS:
            return getattr(self, formula.op)(formula.args[0].value)
        if not any(node.op == "expect" for node in formula.walk()):
            formula = Formula("expect", (formula,))
        nodes = {node: f"<{k}>" for k, node in enumerate(formula.walk()) if node.op == "expect"}
        brackets = {word: self._bracket(node.args[0]) for node, word in nodes.items()}
        outside = formula.substitute({node: name(word) for node, word in nodes.items()})
        known = {**self.operators.values, TIME: self.times[:, None]}
        axes = site_axes(self.operators.job) if self.operators.varies_by_site(formula) else ()
        return Measure(axes, lambda m: evaluate(outside, known | {key: f(m) for key, f in brackets.items()}))

    def g1(self, mode: str) -> Measure:
        return self._by_distance(mode, lambda a, b: a.dag() * b, power=0.5)

    def g2(self, mode: str) -> Measure:
        return self._by_distance(mode, lambda a, b: a.dag() * b.dag() * b * a, power=1)

    def momentum(self, mode: str) -> Measure:
        shape, pairs = self._shape, self._pairs(mode, lambda a, b: a.dag() * b)
        waves = [np.fft.fftshift(2 * np.pi * np.fft.fftfreq(length)) for length in shape]
        momenta = np.stack(np.meshgrid(*waves, indexing="ij"), axis=-1).reshape(-1, len(shape))
        fourier = np.exp(-1j * momenta @ self._places.T) / np.sqrt(len(momenta))
        axes = momentum_axes(self._space)
        return Measure(axes, lambda m: np.einsum("kr,trs,ks->tk", fourier.conj(), pairs(m), fourier))

    def _by_distance(self, mode: str, join: Callable[..., NormalForm], power: float) -> Measure:
        pairs = self._pairs(mode, join)
        density = self._expectations([a.dag() * a for a in self._ladders(mode)])

        def value(moments: Moments) -> np.ndarray:
            both, n, columns = pairs(moments), density(moments).real, []
            for here, there in map(self._displaced, self._places):
                densities = n[:, here].mean(axis=1) * n[:, there].mean(axis=1)
                columns.append(both[:, here, there].mean(axis=1) / densities**power)
            return np.column_stack(columns)

        return Measure(distance_axes(self._space), value)

    @property
    def _space(self) -> Lattice | Grid:
        assert self.operators.job.space
        return self.operators.job.space

    def _displaced(self, displacement: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sites r and r + d of every pair that the lattice has."""
        assert self.operators.lattice
        moved = self._places + displacement
        inside = ((moved < self._shape) | self.operators.lattice.periodic).all(axis=1)
        return np.flatnonzero(inside), np.ravel_multi_index(tuple(moved[inside].T), self._shape, mode="wrap")

    def _ladders(self, mode: str) -> list[NormalForm]:
        return [lowering(self.operators.index(mode, site)) for site in range(self.operators.sites)]

    def _pairs(self, mode: str, join: Callable[..., NormalForm]) -> Callable[[Moments], np.ndarray]:
        ladders = self._ladders(mode)
        flat = self._expectations([join(a, b) for a in ladders for b in ladders])
        return lambda moments: flat(moments).reshape(-1, len(ladders), len(ladders))

    def _bracket(self, operator: Formula) -> Callable[[Moments], np.ndarray]:
        sites = self.operators.sites if self.operators.varies_by_site(operator) else 1
        return self._expectations([self.operators.read(operator, site) for site in range(sites)])

    def _expectations(self, operators: list[NormalForm]) -> Callable[[Moments], np.ndarray]:
        terms = [operator.at(self.times) for operator in operators]
        zero = np.zeros(len(self.times), complex)
        return lambda m: np.column_stack([sum((c * m(key) for key, c in one.items()), zero) for one in terms])


def is_real(values: np.ndarray, precision: float = 1e-10) -> bool:
    finite = values[np.isfinite(values)]
    return bool(np.all(np.abs(finite.imag) <= precision * np.abs(finite).max(initial=0)))


def _probe(modes: int, samples: int) -> Moments:
    """A mixture of coherent states with no symmetry: what is real in it is real in every state."""
    alphas = np.random.default_rng(0).normal(size=(modes, 7, 2)) @ [1, 1j]

    def moment(monomial: Monomial) -> np.ndarray:
        factors = [alphas[mode].conj() ** p * alphas[mode] ** q for mode, p, q in monomial]
        return np.full(samples, np.prod(factors, axis=0).mean(), complex)

    return moment
