"""An SBML model: what its names mean, and copies of it that take an experiment's values as inputs."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import libsbml

from ubdask.errors import InputError
from ubdask.solvers.petab import rewriting
from ubdask.solvers.petab.formulas import Formula, is_operation, names_in
from ubdask.solvers.petab.signals import CLOCK, VARYING, signals_in
from ubdask.solvers.petab.simulation import (
    HOLD,
    NEVER,
    NEXT_HOLD,
    NEXT_STOP,
    NOT_BEFORE,
    Change,
    Variant,
    due_name,
    input_name,
    start_name,
)

_HARMLESS_PACKAGES = ("l3v2extendedmath", "layout", "render", "groups", "comp")
# MathML's operations, where a formula has another name for them.
_RENAMED = {"plus": "Add", "times": "Mul", "power": "Pow", "ln": "log", "ceil": "ceiling"} | {
    name.lower(): name for name in ("Abs", "Min", "Max", "And", "Or", "Not", "Xor")
}
_COMPARISONS = {
    "eq": "Equality",
    "neq": "Unequality",
    "lt": "StrictLessThan",
    "leq": "LessThan",
    "gt": "StrictGreaterThan",
    "geq": "GreaterThan",
}


class Model:
    """`selections` gives libroadrunner's name for the value that each of the model's names has in a formula."""

    def __init__(self, document: Any):
        self._document = document.clone()
        model = self._document.getModel()
        for error in map(document.getError, range(document.getNumErrors())):
            if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR:
                said = " ".join(error.getMessage().split())
                raise InputError(f"the SBML model is not valid at line {error.getLine()}: {said:.400}")
        if model is None:
            raise InputError("the SBML file holds no model")
        self._refuse_unsupported(model, rewriting.all_nodes(model))
        rewriting.raise_level(self._document)
        model = self._document.getModel()
        rewriting.spell_out_initial_values(model)
        rewriting.integrate_concentrations(model)
        species, parameters = list(model.getListOfSpecies()), list(model.getListOfParameters())
        plain = [*parameters, *model.getListOfCompartments(), *model.getListOfReactions()]
        self.selections = {each.getId(): each.getId() for each in plain}
        self.compartments = {each.getId() for each in model.getListOfCompartments()}
        # The compartment of each species that stands for a concentration.
        self.dissolved = {each.getId(): each.getCompartment() for each in species if rewriting.is_dissolved(each)}
        for name in (each.getId() for each in species):
            self.selections[name] = f"[{name}]" if name in self.dissolved else name
        self.ruled = {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
        rated = {rule.getVariable() for rule in model.getListOfRules() if rule.isRate()}
        events = list(model.getListOfEvents())
        self.has_events, self._has_delays = bool(events), any(event.isSetDelay() for event in events)
        moved = rated | {change.getVariable() for event in events for change in event.getListOfEventAssignments()}
        self.constants = {each.getId() for each in parameters} - self.ruled - moved
        self._steady = self.constants | self.compartments - self.ruled - moved
        self.derived = self._steady & {each.getSymbol() for each in model.getListOfInitialAssignments()}
        used = {node.getName() for node in rewriting.all_nodes(model) if node.getType() == libsbml.AST_NAME}
        used |= {each.getConversionFactor() for each in [model, *species]}
        # Parameters that no equation reads, with their values. Only the tables' formulas can use them.
        idle = self.constants - used - self.derived
        self.idle = {each.getId(): each.getValue() for each in parameters if each.getId() in idle}
        changing = (moved | {each.getId() for each in species}) - self.ruled
        # Amounts, with compartments first, so that setting them in turn restores a state.
        self.states = sorted(changing & self.selections.keys(), key=lambda name: (name not in self.compartments, name))
        given = {each.getSymbol() for each in model.getListOfInitialAssignments()} | self.ruled
        self.unset = {each.getId() for each in parameters if not each.isSetValue()} - given - idle

    def _refuse_unsupported(self, model: Any, nodes: list[Any]) -> None:
        found = {
            "delay()": any(node.getType() == libsbml.AST_FUNCTION_DELAY for node in nodes),
            "a fast reaction": any(each.isSetFast() and each.getFast() for each in model.getListOfReactions()),
            "an algebraic rule": any(rule.isAlgebraic() for rule in model.getListOfRules()),
            "submodels": bool(model.getPlugin("comp") and model.getPlugin("comp").getNumSubmodels()),
        }
        for plugin in map(self._document.getPlugin, range(self._document.getNumPlugins())):
            package = plugin.getPackageName()
            found[f"the package {package}"] = package not in _HARMLESS_PACKAGES
        for feature in (feature for feature, present in found.items() if present):
            raise InputError(f"the SBML model uses {feature}, which is not supported")

    def variant(
        self, targets: Sequence[Sequence[str]], copies: Sequence[tuple[str, str]], first: float, start: float
    ) -> Variant:
        """A copy in which each period sets its `targets` from inputs.

        The first period's inputs replace initial assignments, and so do `copies`, each a target and the name whose
        value it takes. A later period's changes are an event, so that they are made at once and can set off the model's
        own events. The clock begins at `first`, and at `start` after any pre-equilibration.
        """
        document = self._document.clone()
        model = document.getModel()
        named = {name for period in [*targets, *copies] for name in period}
        for name in sorted(named - self.selections.keys()):
            rewriting.add_parameter(model, name, math.nan)
        rewriting.replace_clock(model, first)
        if self._has_delays:
            rewriting.guard_delayed_events(model)
        signals = tuple((signal, tuple(sorted(names_in(signal) - {CLOCK}))) for signal in self._signals(start))
        if signals:
            for name in NEXT_STOP, NEXT_HOLD:
                rewriting.add_parameter(model, name, NEVER)
            rewriting.add_event(model, f"time >= {NEXT_STOP}", {HOLD: NEXT_HOLD})
        for period, names in enumerate(targets):
            inputs = {name: input_name(period, place) for place, name in enumerate(names)}
            for name in inputs.values():
                rewriting.add_parameter(model, name, math.nan)  # so that a use of this value cannot go unseen
            if period:
                rewriting.add_parameter(model, due_name(period), -1.0)
                rewriting.add_parameter(model, start_name(period), math.nan)
                rewriting.add_event(model, f"time <= {due_name(period)}", inputs | {NOT_BEFORE: start_name(period)})
            else:
                for name, source in [*inputs.items(), *copies]:
                    rewriting.assign_at_start(model, name, rewriting.term(source))
        rewriting.refuse_circles(model)
        changes = tuple(
            tuple(
                Change(name, home if (home := self.dissolved.get(name)) in {*names, *self.ruled} else None)
                for name in names
            )
            for names in targets
        )
        sbml = libsbml.writeSBMLToString(document)
        return Variant(sbml, changes, tuple(self.states), first, start, self.has_events, self._has_delays, signals)

    def _signals(self, start: float) -> list[Formula]:
        model, found = self._document.getModel(), list[Formula]()
        meanings: dict[str, Formula] = {name: name for name in self._steady}
        meanings[CLOCK] = ("Add", CLOCK, start)
        translation = _Translation(model, meanings)
        for law in (each.getKineticLaw() for each in model.getListOfReactions() if each.isSetKineticLaw()):
            local = {each.getId(): each.getValue() for each in map(law.getParameter, range(law.getNumParameters()))}
            found.append(translation.of(law.getMath(), local))
        triggers = [event.getTrigger() for event in model.getListOfEvents() if event.isSetTrigger()]
        found += [translation.of(each.getMath(), {}) for each in [*model.getListOfRules(), *triggers]]
        return list(dict.fromkeys(signal for formula in found for signal in signals_in(formula)))


class _Translation:
    """MathML as formulas, with rules and functions written out. Whatever has no `meanings` is `VARYING`."""

    def __init__(self, model: Any, meanings: dict[str, Formula]):
        self._model, self._meanings = model, meanings

    def of(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        if node is None:
            return VARYING
        if node.getType() == libsbml.AST_NAME_TIME:
            return self._meanings[CLOCK]
        if node.getType() == libsbml.AST_NAME:
            return local[node.getName()] if node.getName() in local else self._named(node.getName())
        if not node.getNumChildren():
            return float(node.getValue())
        parts = [self.of(node.getChild(child), local) for child in range(node.getNumChildren())]
        if node.getType() == libsbml.AST_FUNCTION and (function := self._model.getFunctionDefinition(node.getName())):
            names = [function.getArgument(place).getName() for place in range(function.getNumArguments())]
            return self.of(function.getBody(), dict(zip(names, parts, strict=False)))
        formula = _applied(node.getOperatorName() if node.isOperator() else node.getName(), parts)
        # All that matters of a part with no clock is whether it varies, and written out it may be huge.
        return VARYING if names_in(formula) & {CLOCK, VARYING} == {VARYING} else formula

    def _named(self, name: str) -> Formula:
        if name not in self._meanings:
            self._meanings[name] = VARYING
            if rule := self._model.getAssignmentRuleByVariable(name):
                self._meanings[name] = self.of(rule.getMath(), {})
        return self._meanings[name]


def _applied(name: str, parts: list[Formula]) -> Formula:
    if name == "minus":
        return ("Add", *parts[:-1], ("Mul", -1.0, parts[-1]))
    if name == "divide":
        return ("Mul", parts[0], ("Pow", parts[1], -1.0))
    if name in ("root", "log") and len(parts) == 2:
        root, logs = ("Pow", parts[1], ("Pow", parts[0], -1.0)), [("log", part) for part in parts]
        return root if name == "root" else ("Mul", logs[1], ("Pow", logs[0], -1.0))
    if name == "piecewise":
        return ("Piecewise", *parts, *[1.0] * (len(parts) % 2))
    if name == "eq" and len(parts) == 2:  # no grid finds an instant, so it is sought as the time when it is reached
        name = "geq" if CLOCK in names_in(parts[0]) else "leq"
    if name in _COMPARISONS:
        return ("And", *((_COMPARISONS[name], *pair) for pair in pairwise(parts)))
    name = _RENAMED.get(name, name.replace("arc", "a"))
    return (name, *parts) if is_operation(name) else ("Add", VARYING, *parts)
