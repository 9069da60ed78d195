"""The design at some features: a stand-in design with their own covariates' values put in, and nothing parsed again."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xlmm._design.bases import State
from xlmm._design.coding import Coding, Columns, typed_column
from xlmm._design.covariates import groups, matrices, variables_of
from xlmm._design.design import Design
from xlmm._design.factors import Factor
from xlmm._design.formula import parse
from xlmm._design.grouping import GroupingFactor
from xlmm._design.rank import aliases
from xlmm._design.sparse import patterns
from xlmm._design.variables import Column, evaluate, names_in
from xlmm._kernels.covariates import summarise
from xlmm._kernels.trials import survey

SUMMARY = ("mean", "sd", "checksum")  # of a covariate


class Local(NamedTuple):
    """Features of a tile that have one design."""

    members: np.ndarray
    design: Design | None  # without the columns that are aliased there; None if that leaves no model
    coefs: np.ndarray  # the positions of its coefficients among all
    states: np.ndarray  # the numbers that the formula's functions learnt from the covariates


class Varying:
    """What making the local designs of one model needs."""

    def __init__(self, design: Design, table: pd.DataFrame, stack: bool) -> None:
        """From the stand-in design and the table that it was built from. With `stack`, stacks are used if possible."""
        coding, parsed = design.coding, parse(design.coding.formula)
        self.design, self.offsets = design, list(dict.fromkeys(parsed.offsets))
        self.kinds = coding.predictors | coding.states[""]
        kept = table.iloc[design.rows]
        self.columns = {name: typed_column(kept[name], kind, name) for name, kind in self.kinds.items()}
        self.texts = varying_variables(coding)
        self.stand_ins = {text: evaluate(text, self.columns, coding.states[text]) for text in variables_of(parsed)}
        self.fixed = _Part(design.columns, parsed.fixed.variables, self.texts)
        self.random: list[list[_Part]] = [[] for _ in design.factors]
        by_group = list(dict.fromkeys(frozenset(bar.group) for bar in parsed.bars))
        for bar in parsed.bars:
            f = by_group.index(frozenset(bar.group))
            own = Columns(bar.effects, self.columns, coding.states, len(kept), coding.dialect)
            own = own.without([i for i, name in enumerate(own.names) if name not in design.factors[f].effects])
            self.random[f].append(_Part(own, bar.effects.variables, self.texts))
        self.stacked = stack and self._only_fixed_numbers()

    def designs(self, y: np.ndarray, values: np.ndarray) -> Iterator[Local]:
        """The designs of a (trial, feature) matrix that is NaN where the covariates' `values` are."""
        rows, counts = self.design.rows, survey(y, self.design.rows)[0]
        for members in groups(values):
            variables, states = self.evaluated(values[members[0]])
            whole = self._with(variables)
            by_aliases: dict[Any, list[np.ndarray]] = {}
            complete = (counts[members] == len(rows)).all()
            for present, own in patterns(y if complete else y[:, members], rows, counts[members]):
                by_aliases.setdefault(self._aliased(whole, present), []).append(members[own])
            for (fixed, random), sets in by_aliases.items():
                kept = np.delete(np.arange(whole.x.shape[1]), fixed)
                yield Local(np.sort(np.concatenate(sets)), _without(whole, kept, random), kept, states)

    def learnt(self, values: np.ndarray) -> np.ndarray:
        """The `SUMMARY` of each covariate at these features, over the design's trials that have them all."""
        sets = groups(values)
        own = matrices(values[[members[0] for members in sets]])
        if len(own) > 1 and (gaps := np.any([np.isnan(matrix) for matrix in own.values()], axis=0)).any():
            own = {name: np.where(gaps, np.nan, matrix) for name, matrix in own.items()}
        found = {name: summarise(own[name], self.design.rows) for name in self.design.coding.varying}
        for name in (name for name, numbers in found.items() if np.isinf(numbers).any()):
            raise ValueError(f"The predictor {name!r} has infinite values. Correct them, or set them to NaN.")
        out = np.empty((len(values), len(SUMMARY) * len(found)))
        out[np.concatenate(sets)] = np.repeat(np.hstack(list(found.values())), list(map(len, sets)), axis=0)
        return out

    def changed(self, values: np.ndarray, learnt: np.ndarray) -> str | None:
        """Name a covariate whose `values` are not those from which these (feature, number) were learnt."""
        now = self.learnt(values).reshape(len(values), -1, len(SUMMARY))
        change = np.abs(learnt[:, : now[0].size].reshape(now.shape) - now)
        differs = (change > 1e-6 * np.abs(now[..., :2]).sum(axis=-1, keepdims=True)).any(axis=(0, 2))
        return next((name for name, own in zip(self.design.coding.varying, differs) if own), None)

    def _only_fixed_numbers(self) -> bool:
        """Whether the designs differ in some numeric fixed columns and in nothing else."""
        elsewhere = (
            any(part.varies.any() for parts in self.random for part in parts) or self.texts.keys() & self.offsets
        )
        levels = any(isinstance(self.stand_ins[text], Factor) for text in self.texts)
        return not elsewhere and not levels and bool(self.fixed.varies.any())

    def own_columns(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (design's trial, column, feature) values of such columns, and each feature's `evaluated` states."""
        rows, states = self.design.rows, np.empty((len(values), 0))
        if self.texts.keys() <= values[0].keys():
            whole = len(rows) == self.design.coding.n_trials
            variables = {name: own if whole else own[rows] for name, own in matrices(values).items()}
        else:
            each, numbers = zip(*map(self.evaluated, values))
            variables = {text: np.moveaxis(np.array([own[text] for own in each]), 0, -1) for text in self.texts}
            states = np.array(numbers)
        fixed, columns = self.fixed, []
        rest = fixed.at({text: np.ones_like(self.stand_ins[text]) for text in self.texts}).matrix()
        for j in np.flatnonzero(fixed.varies):
            read = [(fixed.variables[v], k) for v, _, k in fixed.columns.pieces[j] if fixed.variables[v] in self.texts]
            parts = [variables[text].reshape(len(rows), -1, len(values))[:, k] for text, k in read]
            plain = len(parts) == 1 and (rest[:, j] == 1).all()
            columns.append(parts[0] if plain else reduce(np.multiply, parts, rest[:, j, None]))
        return np.ascontiguousarray(columns[0][:, None]) if len(columns) == 1 else np.stack(columns, axis=1), states

    def evaluated(self, values: Mapping[str, tuple[np.ndarray, int]]) -> tuple[dict[str, Any], np.ndarray]:
        """The variables that read covariates, at one feature, and the numbers in their states."""
        own = {name: matrix[:, i].take(self.design.rows).astype(float) for name, (matrix, i) in values.items()}
        gaps = np.isnan(sum(own.values()))
        present: Any = ~gaps if gaps.any() else slice(None)
        columns = {name: self._typed(name, column[present]) for name, column in own.items()}
        variables, states = {}, []
        for text, read in self.texts.items():
            used = {name: columns[name] if name in own else self.columns[name][present] for name in read}
            variables[text], numbers = self._variable(text, used, present)
            states += numbers
        return variables, np.array(states)

    def _typed(self, name: str, values: np.ndarray) -> Column:
        kind = self.kinds[name]
        return typed_column(values > 0 if kind.get("levels") == ["False", "True"] else values, kind, name)

    def _variable(self, text: str, columns: Mapping[str, Column], present: Any) -> tuple[Any, list[float]]:
        """Numbers are centred, scaled and given knots anew, as in a fit of this feature alone; levels are shared."""
        stand_in, shared = self.stand_ins[text], self.design.coding.states[text]
        count = len(numbers_in(shared))
        if not len(next(iter(columns.values()))):
            return stand_in, [np.nan] * count
        if isinstance(stand_in, Factor):
            value: Any = evaluate(text, columns, shared)
            if (value.values.codes < 0).any():
                raise ValueError(f"{text} takes a value outside its levels at some features.")
            codes = np.zeros(len(stand_in.values), int)
            codes[present] = value.values.codes
            levels = pd.Categorical.from_codes(codes, stand_in.values.categories)
            return Factor(levels, stand_in.contrasts), numbers_in(shared)
        state: State = {}
        try:
            value = evaluate(text, columns, state)
        except ValueError:  # it worked for the stand-in, so there are too few distinct values here
            return np.zeros_like(stand_in), [np.nan] * count
        if not np.abs(value).max() < 1e150:
            raise ValueError(
                f"{text} is infinite or undefined at some features. Correct those values, or set them to NaN."
            )
        if not isinstance(present, slice):
            # No fit sees the other trials, but their rows must not spoil the design's conditioning.
            filled = np.full(stand_in.shape, value.mean(axis=0))
            filled[present] = value
            value = filled
        numbers = numbers_in(state)
        return value, numbers if len(numbers) == count else [np.nan] * count

    def _with(self, variables: Mapping[str, Any]) -> Design:
        design = self.design
        factors = tuple(
            replace(factor, z=np.hstack([part.at(variables).matrix() for part in parts]))
            if any(part.varies.any() for part in parts)
            else factor
            for factor, parts in zip(design.factors, self.random)
        )
        offset = sum((np.ravel(variables.get(text, self.stand_ins[text])) for text in self.offsets), 0 * design.offset)
        columns = self.fixed.at(variables)
        return replace(design, columns=columns, x=columns.matrix(), factors=factors, offset=offset)

    def _aliased(self, design: Design, present: np.ndarray | None) -> tuple[tuple[int, ...], ...]:
        """The covariates' fixed columns, and their (factor, effect) pairs, that others determine in these trials."""
        random: list[Any] = []
        for f, (factor, parts) in enumerate(zip(design.factors, self.random)):
            varies = np.concatenate([part.varies for part in parts])
            random += [(f, effect) for effect in _aliased(factor.z, varies, present)]
        return _aliased(design.x, self.fixed.varies, present), tuple(random)


class _Part:
    """The stand-in's columns of the fixed part or of one bar, and which of them vary over features."""

    def __init__(self, columns: Columns, variables: tuple[str, ...], varying: Mapping[str, Any]) -> None:
        self.columns, self.variables = columns, variables
        self.varies = np.array([any(variables[v] in varying for v, _, _ in own) for own in columns.pieces], bool)

    def at(self, variables: Mapping[str, Any]) -> Columns:
        """The columns with these values of some variables."""
        out = copy.copy(self.columns)
        out.values = [variables.get(text, value) for text, value in zip(self.variables, out.values)]
        return out


def varying_variables(coding: Coding) -> dict[str, list[str]]:
    """The formula's variables that read a covariate, each with all the coordinates that it reads."""
    names = coding.predictors | coding.states[""]
    read = {text: names_in(text, names)[0] for text in variables_of(parse(coding.formula))}
    return {text: own for text, own in read.items() if not coding.varying.keys().isdisjoint(own)}


def varying_columns(design: Design) -> np.ndarray:
    """Which of a stand-in design's fixed columns vary over features."""
    return _Part(design.columns, parse(design.coding.formula).fixed.variables, varying_variables(design.coding)).varies


def learnt_names(coding: Coding) -> list[str]:
    """Labels for what a model learns at each feature: its covariates' summaries, then centres, scales and knots."""
    names = [f"{name}: {what}" for name in coding.varying for what in SUMMARY]
    texts = varying_variables(coding)
    return names + [f"{text}: {i + 1}" for text in texts for i in range(len(numbers_in(coding.states[text])))]


def coding_at(coding: Coding, learnt: np.ndarray) -> Coding:
    """The coding of one feature, from the numbers that were learnt there."""
    numbers, predictors, states = iter(learnt.tolist()), dict(coding.predictors), dict(coding.states)
    for name in coding.varying:
        mean, sd, _ = (next(numbers) for _ in SUMMARY)
        if "mean" in predictors.get(name, {}):
            predictors[name] = predictors[name] | {"mean": mean, "sd": sd}
    for text in varying_variables(coding):
        states[text] = _with_numbers(states[text], numbers)
    return replace(coding, predictors=predictors, states=states)


def numbers_in(state: Any) -> list[float]:
    """The real numbers in a variable's state, in order."""
    if isinstance(state, dict | list):
        return [number for own in (state.values() if isinstance(state, dict) else state) for number in numbers_in(own)]
    return [state] if isinstance(state, float) else []


def _with_numbers(state: Any, numbers: Iterator[float]) -> Any:
    if isinstance(state, dict):
        return {key: _with_numbers(own, numbers) for key, own in state.items()}
    if isinstance(state, list):
        return [_with_numbers(own, numbers) for own in state]
    own = next(numbers) if isinstance(state, float) else np.nan
    return state if np.isnan(own) else own


def _aliased(matrix: np.ndarray, varies: np.ndarray, present: np.ndarray | None) -> tuple[int, ...]:
    """Shared columns come first, so that it is a covariate that gives way, wherever the formula has it."""
    if not varies.any():
        return ()
    order, matrix = np.argsort(varies, kind="stable"), matrix if present is None else matrix[present]
    dropped = order[aliases(matrix[:, order]).dropped] if len(matrix) > len(order) else order
    return tuple(sorted(int(column) for column in dropped if varies[column]))


def _without(design: Design, kept: np.ndarray, effects: tuple[Any, ...]) -> Design | None:
    factors = tuple(_fewer(own, [e for f, e in effects if f == place]) for place, own in enumerate(design.factors))
    coding, dropped = replace(design.coding, varying={}), np.delete(np.arange(design.x.shape[1]), kept)
    if len(dropped):
        columns = design.columns.without(dropped.tolist())
        tests = {term: design.hypothesis(term) for term in coding.hypotheses}
        hypotheses = {term: rows[:, kept].tolist() for term, rows in tests.items() if not rows[:, dropped].any()}
        coding = replace(coding, coefs=columns.names, terms=columns.terms, hypotheses=hypotheses)
        design = replace(design, columns=columns, x=design.x[:, kept])
    if not coding.hypotheses or not all(factor.effects for factor in factors):
        return None
    return replace(design, coding=coding, factors=factors)


def _fewer(factor: GroupingFactor, dropped: list[int]) -> GroupingFactor:
    if not dropped:
        return factor
    kept = np.delete(np.arange(len(factor.effects)), dropped)
    bounds = np.searchsorted(kept, [(first, first + size) for first, size in factor.blocks]).tolist()
    blocks = [(first, last - first) for first, last in bounds if last > first]
    return replace(factor, z=factor.z[:, kept], effects=[factor.effects[i] for i in kept], blocks=blocks)
