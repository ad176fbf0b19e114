"""Turns an experiment into what the simulator runs, and gives each name in its formulas a meaning."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import sympy

from ubdask.errors import InputError
from ubdask.solvers.petab.formulas import Formula, from_sympy, names_in
from ubdask.solvers.petab.forward import Assay, Readout
from ubdask.solvers.petab.sbml import Model
from ubdask.solvers.petab.simulation import Phase, Protocol, Variant
from ubdask.solvers.petab.study import Experiment, Expression, ParameterRow

MakeVariant = Callable[[Model, tuple[tuple[str, ...], ...], tuple[tuple[str, str], ...], float, float], Variant]


def symbols(expression: Expression) -> set[str]:
    return {symbol.name for symbol in expression.free_symbols}


def substituted(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    found = {each: values[each.name] for each in expression.free_symbols if each.name in values}
    return expression.xreplace({key: sympy.Float(x) if isinstance(x, float) else x for key, x in found.items()})


class Setting:
    """An experiment under a parameter table.

    A condition's target that no equation reads is put straight into the formulas, which shows what each really reads.
    """

    def __init__(self, experiment: Experiment, parameters: Mapping[str, ParameterRow]):
        self.experiment, self.model, self._parameters = experiment, experiment.model, parameters
        self._fixed = {name: each.nominal for name, each in parameters.items() if not each.estimated}
        changes = [item for period in experiment.periods for item in period.changes.items()]
        for name in {name for name, _ in changes} & parameters.keys():
            raise InputError(f"{name} is set by both the parameter table and the condition of {experiment.name}")
        for name in ({name for name, _ in changes} | parameters.keys()) & self.model.ruled:
            raise InputError(f"the tables set {name}, which an assignment rule of the model determines")
        self._dynamic = self.model.selections.keys() - self.model.idle.keys()
        self._dynamic |= {name for name, value in changes if not symbols(value) <= parameters.keys()}
        self._dynamic |= {name for _, value in changes for name in symbols(value)} & {name for name, _ in changes}
        self._idle = {
            name: value
            for name, value in self.model.idle.items()
            if name not in parameters and name not in self._dynamic and not math.isnan(value)
        }
        # What the table sets in the model is read from the table, unless the model goes on to change it.
        self._tabled = {name for name in parameters if name in self._dynamic}
        self._selections = {
            name: self.model.selections.get(name, name)
            for name in self._dynamic - (self._tabled & self.model.constants)
        }
        for name in sorted(self.model.unset - parameters.keys() - experiment.periods[0].changes.keys()):
            raise InputError(f"the model's parameter {name} has no value in {experiment.name}")

    def resolve(self, expression: Expression, time: float) -> Expression:
        """In terms of the estimated parameters, `time` and the model's values."""
        periods = [period for period in self.experiment.periods if period.start <= time]
        current: dict[str, Expression] = dict(self._idle)
        for period in periods[-1:] if self.experiment.resets_constants else periods:
            current |= {name: value for name, value in period.changes.items() if name not in self._dynamic}
        fixed = {name: value for name, value in self._fixed.items() if name not in self._selections}
        expression = substituted(substituted(expression, current), fixed)
        for name in sorted(symbols(expression) - self._selections.keys() - self._parameters.keys() - {"time"}):
            raise InputError(f"a formula uses {name}, which has no value in {self.experiment.name}")
        return expression

    def simulated_names(self) -> set[str]:
        """Those that the simulation itself reads or gives."""
        changes = [item for period in self.experiment.periods for item in period.changes.items()]
        return self._dynamic.union(*(symbols(value) for name, value in changes if name in self._dynamic))

    def assay(self, outputs: Iterable[tuple[int, float, Formula]], make_variant: MakeVariant) -> Assay:
        """From each output's place, time and formula."""
        by_formula = defaultdict(list)
        for place, time, formula in outputs:
            by_formula[formula].append((place, time))
        times = sorted({time for group in by_formula.values() for _, time in group})
        names = sorted(set().union(*map(names_in, by_formula)) & self._selections.keys())
        readouts = []
        for formula, group in by_formula.items():
            places, moments = map(np.array, zip(*group, strict=True))
            readouts.append(Readout(formula, places, np.searchsorted(times, moments), moments))
        selections = (*(self._selections[name] for name in names), "time")
        return Assay(self._protocol(times, selections, make_variant), tuple(names), tuple(readouts))

    def _changes(self, period: int) -> dict[str, Expression]:
        given = self.experiment.periods[period]
        return {
            name: self.resolve(value, math.nextafter(given.start, -math.inf))
            for name, value in given.changes.items()
            if name in self._dynamic
        }

    def _initial(self, period: int) -> tuple[dict[str, Expression], tuple[tuple[str, str], ...]]:
        """What the tables set at the start, and the targets that take the value of one of the model's own names."""
        changes, copies = {}, {}
        for name, value in self._changes(period).items():
            if not (read := symbols(value) & self._selections.keys() - self._parameters.keys()):
                changes[name] = value
            elif not value.is_Symbol:
                raise InputError(f"the first period of {self.experiment.name} reads {min(read)}, which is no parameter")
            elif value.name != name:
                copies[name] = value.name
        table = {name: sympy.Symbol(name) for name in self._tabled}
        kept = {name: sympy.Float(value) for name, value in self.model.idle.items() if name in self._dynamic}
        given = {name: value for name, value in kept.items() if value.is_finite} | table | changes
        inputs = {name: substituted(value, self._fixed) for name, value in given.items() if name not in copies}
        return inputs, tuple(sorted(copies.items()))

    def _protocol(self, times: Sequence[float], selections: tuple[str, ...], make_variant: MakeVariant) -> Protocol:
        name, periods, model = self.experiment.name, self.experiment.periods, self.model
        start = next(period.start for period in periods if math.isfinite(period.start))
        if times[0] < start:
            raise InputError(f"{name} is measured at time {times[0]:g}, before it begins at {start:g}")
        initial, copies = self._initial(0)
        changes, fresh = [initial, *map(self._changes, range(1, len(periods)))], None
        if self.experiment.resets_constants:
            stale = model.derived | periods[0].changes.keys() & self._dynamic & model.constants
            stale -= changes[1].keys() | self._tabled
            changes[1] |= {each: sympy.Symbol(each) for each in stale}
            read = set().union(*map(symbols, changes[1].values())) - {*model.states}
            if reads := {each: self._selections[each] for each in read & self._selections.keys()}:
                alone, own_copies = self._initial(1)
                variant = make_variant(model, (tuple(sorted(alone)),), own_copies, start, start)
                phase = replace(self._phase(start, alone, sorted(alone), ()), reads=reads)
                fresh = Protocol(name, variant, (phase,), ())
        for later in changes[1:]:
            # In PEtab, unlike SBML, a concentration stays as it is when its compartment is resized.
            homes = later.keys() | (model.ruled if self.experiment.resets_constants else ())
            resized = {each for each, home in model.dissolved.items() if home in homes} - model.ruled - later.keys()
            later |= {each: sympy.Symbol(each) for each in resized}
        targets = [sorted(each) for each in changes]
        phases = []
        for at, (begin, end) in enumerate(pairwise([*(period.start for period in periods), math.nan])):
            within = tuple(time for time in times if begin <= time and (math.isnan(end) or time < end))
            phases.append(self._phase(begin, changes[at], targets[at], within))
        first = start if math.isfinite(periods[0].start) else 0.0
        variant = make_variant(model, tuple(map(tuple, targets)), copies, first, start)
        return Protocol(name, variant, tuple(phases), selections, fresh)

    def _phase(
        self, start: float, changes: Mapping[str, Expression], targets: Sequence[str], times: tuple[float, ...]
    ) -> Phase:
        inputs = tuple(from_sympy(changes[name]) for name in targets)
        read = set().union(*map(names_in, inputs)) & self._selections.keys()
        return Phase(start, inputs, {name: self._selections[name] for name in sorted(read)}, times)
