"""Changes to an SBML document that keep its meaning, and let libroadrunner run it again and again with new inputs."""

from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import libsbml

from ubdask.errors import InputError
from ubdask.solvers.petab.signals import CLOCK
from ubdask.solvers.petab.simulation import CLOCK_NAME, HOLD, LAST_EVENT, LIVE, NEVER, NOT_BEFORE, START


def nodes_of(math: Any) -> Iterator[Any]:
    yield math
    for child in range(math.getNumChildren()):
        yield from nodes_of(math.getChild(child))


def all_nodes(model: Any) -> list[Any]:
    elements = [each for each in list(model.getListOfAllElements()) if hasattr(each, "isSetMath") and each.isSetMath()]
    return [node for each in elements for node in nodes_of(each.getMath())]


def term(value: str | float) -> Any:
    """A name or a number. libSBML's parser would take a name such as `pi` for its own."""
    node = libsbml.ASTNode(libsbml.AST_NAME if isinstance(value, str) else libsbml.AST_REAL)
    (node.setName if isinstance(value, str) else node.setValue)(value)
    return node


def _applied(operation: int, *operands: Any) -> Any:
    node = libsbml.ASTNode(operation)
    for operand in operands:
        node.addChild(operand.deepCopy())
    return node


def add_parameter(model: Any, name: str, value: float, constant: bool = True) -> None:
    parameter = model.createParameter()
    parameter.setId(name)
    parameter.setValue(value)
    parameter.setConstant(constant)


def assign_at_start(model: Any, name: str, math: Any) -> None:
    model.removeInitialAssignment(name)
    assignment = model.createInitialAssignment()
    assignment.setSymbol(name)
    assignment.setMath(math)


def _add_rule(model: Any, name: str, math: Any) -> None:
    rule = model.createAssignmentRule()
    rule.setVariable(name)
    rule.setMath(math)


def _add_change(event: Any, name: str, math: Any) -> None:
    change = event.createEventAssignment()
    change.setVariable(name)
    change.setMath(math)


def add_event(model: Any, when: str, changes: Mapping[str, str]) -> None:
    """It gives each target the value of a parameter, ahead of the model's own events."""
    event = model.createEvent()
    event.setUseValuesFromTriggerTime(True)
    event.createPriority().setMath(term(NEVER))
    trigger = event.createTrigger()
    trigger.setMath(libsbml.parseL3Formula(when))
    trigger.setInitialValue(True)
    trigger.setPersistent(True)
    for name, source in changes.items():
        (model.getParameter(name) or model.getSpecies(name) or model.getCompartment(name)).setConstant(False)
        _add_change(event, name, term(source))


def is_dissolved(species: Any) -> bool:
    """Whether its name stands for a concentration."""
    home = species.getModel().getCompartment(species.getCompartment())
    return not species.getHasOnlySubstanceUnits() and home.getSpatialDimensionsAsDouble() != 0


def raise_level(document: Any) -> None:
    """To level 3 version 2, which has all that is added here. No package that is allowed bears on the equations."""
    if (document.getLevel(), document.getVersion()) == (3, 2):
        return
    plugins = [document.getPlugin(place) for place in range(document.getNumPlugins())]
    for uri, prefix in [(plugin.getURI(), plugin.getPrefix()) for plugin in plugins]:
        document.enablePackage(uri, prefix, False)
    if not document.setLevelAndVersion(3, 2, False):
        raise InputError("libSBML cannot convert the SBML model to level 3 version 2")


def spell_out_initial_values(model: Any) -> None:
    """libroadrunner works out some values only once, as it compiles, and so before it has any inputs.

    They are the initial amount of a species wherever a volume enters it, and a stoichiometry that is assigned.
    """
    assigned = {each.getSymbol() for each in model.getListOfInitialAssignments() if each.isSetMath()}
    assigned |= {rule.getVariable() for rule in model.getListOfRules() if rule.isAssignment()}
    for species in (each for each in model.getListOfSpecies() if each.getId() not in assigned):
        is_amount = species.isSetInitialAmount() and is_dissolved(species)
        if is_amount or species.isSetInitialConcentration():
            # A parameter keeps every digit, and a number in MathML does not.
            given, volume = f"ubdask_initial_{species.getId()}", term(species.getCompartment())
            add_parameter(model, given, species.getInitialAmount() if is_amount else species.getInitialConcentration())
            converted = _applied(libsbml.AST_DIVIDE if is_amount else libsbml.AST_TIMES, term(given), volume)
            assign_at_start(
                model, species.getId(), converted if is_amount or not is_dissolved(species) else term(given)
            )
    moved = {rule.getVariable() for rule in model.getListOfRules()}
    moved |= {change.getVariable() for event in model.getListOfEvents() for change in event.getListOfEventAssignments()}
    for reaction in model.getListOfReactions():
        for reference in [*reaction.getListOfReactants(), *reaction.getListOfProducts()]:
            if (name := reference.getId()) in assigned | moved:
                reference.setId(f"ubdask_stoichiometry_{name}")
                reference.setConstant(False)
                add_parameter(model, name, reference.getStoichiometry(), constant=False)
                _add_rule(model, reference.getId(), term(name))


def _reads(element: Any) -> set[str]:
    nodes = list(nodes_of(element.getMath())) if element.isSetMath() else []
    names = {node.getName() for node in nodes if node.getType() == libsbml.AST_NAME}
    return names | {CLOCK for node in nodes if node.getType() == libsbml.AST_NAME_TIME}


def _in_order(reads: Mapping[str, set[str]]) -> list[str]:
    try:
        return list(TopologicalSorter(reads).static_order())
    except CycleError as error:
        raise InputError(f"the initial values of {' and '.join(error.args[1][1:])} depend on each other") from None


def _assignment_rules(model: Any) -> dict[str, set[str]]:
    return {rule.getVariable(): _reads(rule) for rule in model.getListOfRules() if rule.isAssignment()}


def refuse_circles(model: Any) -> None:
    _in_order(
        {each.getSymbol(): _reads(each) for each in model.getListOfInitialAssignments()} | _assignment_rules(model)
    )


def integrate_concentrations(model: Any) -> None:
    """libroadrunner integrates amounts, and so misreads a concentration's rate rule in a volume that a rule moves.

    Such a species is declared an amount, with the same number. Its initial value must be an assignment by now.
    """
    rules, rated = _assignment_rules(model), {rule.getVariable() for rule in model.getListOfRules() if rule.isRate()}
    moving = {CLOCK, *rated, *(each.getId() for each in model.getListOfSpecies() if not each.getConstant())}
    for name in _in_order(rules):
        if rules.get(name, set()) & moving:
            moving.add(name)
    for species in model.getListOfSpecies():
        if species.getId() in rated and species.getCompartment() in moving & rules.keys():
            species.setHasOnlySubstanceUnits(True)


def replace_clock(model: Any, start: float) -> None:
    """The model gets a clock that begins at `start`, and that the simulator can hold back or put forward."""
    for node in (node for node in all_nodes(model) if node.getType() == libsbml.AST_NAME_TIME):
        node.setType(libsbml.AST_NAME)
        node.setName(CLOCK_NAME)
        node.setDefinitionURL("")
    for name, value in {CLOCK_NAME: start, START: start, HOLD: NEVER, NOT_BEFORE: -NEVER, LAST_EVENT: -NEVER}.items():
        add_parameter(model, name, value, constant=False)
    reading = f"max(min(time, {HOLD}) + {START}, {NOT_BEFORE}, {LAST_EVENT})"
    _add_rule(model, CLOCK_NAME, libsbml.parseL3Formula(reading))


def guard_delayed_events(model: Any) -> None:
    """Each is due by the time `NEVER` and notes when it is executed. No trigger is true until `LIVE` is set."""
    add_parameter(model, LIVE, 0.0, constant=False)
    for event in model.getListOfEvents():
        if event.isSetTrigger() and (trigger := event.getTrigger()).isSetMath():
            trigger.setMath(_applied(libsbml.AST_LOGICAL_AND, libsbml.parseL3Formula(f"{LIVE} > 0"), trigger.getMath()))
        if event.isSetDelay() and event.getDelay().isSetMath():
            event.getDelay().setMath(_applied(libsbml.AST_FUNCTION_MIN, event.getDelay().getMath(), term(NEVER)))
            wait = event.getDelay().getMath() if event.getUseValuesFromTriggerTime() else term(0.0)
            _add_change(event, LAST_EVENT, _applied(libsbml.AST_PLUS, term(CLOCK_NAME), wait))
