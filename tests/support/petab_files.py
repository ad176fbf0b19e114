"""Writes small PEtab problems. Tables are text, with a row on each line and `|` between the cells."""

import libsbml
import yaml

PARAMETERS_1 = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"


def _set_math(element, formula):
    assert element.setMath(libsbml.parseL3Formula(str(formula))) == libsbml.LIBSBML_OPERATION_SUCCESS


def sbml(rates, initial, constants, rules=None, events=(), functions=None, assigned=None, level=(3, 2), **chemistry):
    """`rates` has each state's rate of change as a formula, and `assigned` the initial assignments.

    An event is a trigger, a dict of changes, and perhaps a dict of the options of `_add_event`. `chemistry` is for
    `_add_chemistry`.
    """
    document, rules = libsbml.SBMLDocument(*level), rules or {}
    model = document.createModel()
    for name, formula in (functions or {}).items():
        function = model.createFunctionDefinition()
        function.setId(name)
        _set_math(function, formula)
    moved = {*rates, *rules, *(name for event in events for name in event[1])}
    _add_chemistry(model, moved, **chemistry)
    for name, value in {**initial, **constants, **dict.fromkeys(rules, 0.0)}.items():
        if model.getElementBySId(name) is None:
            parameter = model.createParameter()
            parameter.setId(name)
            parameter.setValue(value)
            parameter.setConstant(name in constants and name not in moved)
    for create, formulas in (model.createAssignmentRule, rules), (model.createRateRule, rates):
        for name, formula in formulas.items():
            rule = create()
            rule.setVariable(name)
            _set_math(rule, formula)
    for name, formula in (assigned or {}).items():
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name)
        _set_math(assignment, formula)
    for when, changes, *options in events:
        _add_event(model, when, changes, **dict(*options))
    return libsbml.writeSBMLToString(document)


def _add_chemistry(model, moved, volume=None, species=None, reactions=()):
    """The species are in the compartment C. Each is a value and words that say how it differs from a concentration.

    "amount" is for a value that is one, "counted" for a name that stands for one, and "boundary" is as in SBML.
    A reaction is a species, its stoichiometry (a number, a name for it, or in level 2 a formula), and a rate.
    """
    if volume is not None:
        compartment = model.createCompartment()
        compartment.setId("C")
        compartment.setSize(volume)
        compartment.setSpatialDimensions(3)
        compartment.setConstant("C" not in moved)
    for name, (value, *words) in (species or {}).items():
        one = model.createSpecies()
        one.setId(name)
        one.setCompartment("C")
        (one.setInitialAmount if "amount" in words else one.setInitialConcentration)(value)
        one.setHasOnlySubstanceUnits("counted" in words)
        one.setBoundaryCondition("boundary" in words)
        one.setConstant("boundary" in words and name not in moved)
    for place, (name, stoichiometry, rate) in enumerate(reactions):
        reaction = model.createReaction()
        reaction.setId(f"reaction{place}")
        reaction.setReversible(True)
        reaction.setFast(False)
        product = reaction.createProduct()
        product.setSpecies(name)
        product.setConstant(stoichiometry not in moved)
        if not isinstance(stoichiometry, str):
            product.setStoichiometry(stoichiometry)
        elif model.getLevel() == 2:
            _set_math(product.createStoichiometryMath(), stoichiometry)
        else:
            product.setId(stoichiometry)
            product.setStoichiometry(1)
        for other in sorted(species.keys() - {name}):
            reaction.createModifier().setSpecies(other)
        _set_math(reaction.createKineticLaw(), rate)


def _add_event(model, when, changes, delay=None, priority=None, at_start=False, late_values=False, persistent=True):
    event = model.createEvent()
    event.setUseValuesFromTriggerTime(not late_values)
    trigger = event.createTrigger()
    _set_math(trigger, when)
    trigger.setInitialValue(not at_start)
    trigger.setPersistent(persistent)
    for create, formula in (event.createDelay, delay), (event.createPriority, priority):
        if formula is not None:
            _set_math(create(), formula)
    for name, formula in changes.items():
        change = event.createEventAssignment()
        change.setVariable(name)
        _set_math(change, formula)


def write(folder, model, version=1, config=None, **tables):
    """Each table is named by its kind, such as `measurement`. Returns the YAML file."""
    (folder / "model.xml").write_text(model)
    for kind, text in tables.items():
        rows = ["\t".join(cell.strip() for cell in row.split("|")) for row in text.strip().splitlines()]
        (folder / f"{kind}.tsv").write_text("\n".join(rows) + "\n")
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables}
    if version == 1:
        parameters = files.pop("parameter_files")[0]
        whole = {
            "format_version": 1,
            "parameter_file": parameters,
            "problems": [{"sbml_files": ["model.xml"], **files}],
        }
    else:
        whole = {
            "format_version": "2.0.0",
            "model_files": {"m": {"location": "model.xml", "language": "sbml"}},
            **files,
        }
    (folder / "problem.yaml").write_text(yaml.safe_dump(whole | (config or {})))
    return folder / "problem.yaml"
