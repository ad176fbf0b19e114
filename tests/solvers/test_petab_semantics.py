"""What PEtab's tables do to an SBML model: initial values, periods and events, against closed forms."""

import numpy as np
import pytest

import ubdask
from ubdask.errors import InputError
from ubdask.problem.problem import checked

pytest.importorskip("petab")
pytest.importorskip("roadrunner")
from tests.support.petab_files import PARAMETERS_1, sbml, write

pytestmark = pytest.mark.system
E, INF = np.e, np.inf


def problem(folder, model, seen, periods, version, table):
    """`periods` has the changes at each time, `seen` the times of each formula, and `table` further parameters."""
    table = {"k": 1} | table
    formulas = "observableId|observableFormula|noiseFormula" + "".join(f"\no{at}|{f}|1" for at, f in enumerate(seen))
    rows = [f"o{at}|{time}|1" for at, times in enumerate(seen.values()) for time in times]
    if version == 1:
        targets = sorted({name for changes in periods.values() for name in changes})
        cells = [
            [f"c{at}", *(str(each.get(name, "NaN")) for name in targets)] for at, each in enumerate(periods.values())
        ]
        header = "preequilibrationConditionId|" * (len(periods) - 1) + "simulationConditionId"
        tables = {
            "parameter": [PARAMETERS_1, *(f"{name}|lin|0.01|100|{value}|1" for name, value in table.items())],
            "condition": map("|".join, [["conditionId", *targets], *cells]),
        }
        ending = "|".join(row[0] for row in cells)
    else:
        changes = [f"c{at}|{name}|{value}" for at, each in enumerate(periods.values()) for name, value in each.items()]
        starts = [f"e|{time}|{f'c{at}' if each else ''}" for at, (time, each) in enumerate(periods.items())]
        parameters = (f"{name}|0.01|100|{value}|true" for name, value in table.items())
        tables = {
            "parameter": ["parameterId|lowerBound|upperBound|nominalValue|estimate", *parameters],
            "condition": ["conditionId|targetId|targetValue", *changes],
            "experiment": ["experimentId|time|conditionId", *starts],
        }
        header, ending = "experimentId", "e"
    tables["measurement"] = [f"observableId|time|measurement|{header}", *(f"{row}|{ending}" for row in rows)]
    return write(
        folder, model, version, observable=formulas, **{kind: "\n".join(each) for kind, each in tables.items()}
    )


def simulated(folder, model, seen, periods=None, version=2, table=None):
    """The same must come of each level, and of a solve that follows one with other parameters."""
    path = problem(folder, model, seen, periods or {0: {}}, version, table or {})
    solver = checked(ubdask.load_problem(path)).solver.forward.function
    first, _, again = solver([solver.nominal, 1.5 * solver.nominal, solver.nominal], 3)
    np.testing.assert_array_equal(first, again)
    for level in 0, 4:
        np.testing.assert_allclose(solver(solver.nominal, level), first, rtol=1e-4, atol=1e-6)
    assert np.isfinite(first).all(), solver.why_failed(solver.nominal, 3)
    return first


def close_to(*values):
    return pytest.approx(values, rel=1e-7, abs=1e-9)


# How a species is declared, and what its name stands for at first in a volume of 4.
SPECIES = {
    "A": ((2,), 2),
    "B": ((2, "amount"), 0.5),
    "D": ((2, "counted"), 8),
    "F": ((2, "amount", "counted"), 2),
    "G": ((2, "boundary"), 2),
    "H": ((2, "boundary", "counted"), 8),
    "J": ((2, "boundary", "amount"), 0.5),
}
DECLARED, AT_FIRST = ({name: each[part] for name, each in SPECIES.items()} for part in (0, 1))


def vessel(volume=4, rates=None, constants=None, **more):
    """Every kind of species, all at rest."""
    reactions = [(name, 1, "0 * k") for name in "ABDF" if name not in (rates or ())]
    constants = {"k": 1, "V": volume} | (constants or {})
    return sbml(rates or {}, {}, constants, volume=volume, species=DECLARED, reactions=reactions, **more)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("more", "changes", "table"),
    [
        ({"assigned": {"C": "V"}}, {}, {"V": 4}),
        ({"rules": {"C": "V"}}, {}, {"V": 4}),
        ({"assigned": {"C": "V"}, "level": (2, 4)}, {"V": 4}, {}),
        ({"assigned": {"C": "V"}, "rates": dict.fromkeys("ABDF", "0 * k")}, {}, {"V": 4}),
        ({"level": (3, 1)}, {"C": 4}, {}),
    ],
)
def test_a_volume_from_the_tables_leaves_initial_values_as_declared(tmp_path, version, more, changes, table):
    found = simulated(tmp_path, vessel(7, **more), dict.fromkeys(SPECIES, (0, 1)), {0: changes}, version, table)
    assert found == close_to(*np.repeat([*AT_FIRST.values()], 2))


def test_a_long_chain_of_initial_assignments_through_species_and_rules(tmp_path):
    chain = {f"p{at:02}": f"p{at + 1:02} + 1" for at in range(30)} | {"p30": "twice", "C": "V", "x": "p00"}
    constants = dict.fromkeys(sorted(chain)[1:-1], 0) | {"x": 0}
    model = vessel(7, constants=constants, assigned=chain, rules={"twice": "2 * (A + B + D)"})
    assert simulated(tmp_path, model, {"x": [0]}, table={"V": 4}) == close_to(51)


@pytest.mark.parametrize(
    ("stoichiometry", "more", "made"),
    [
        ("n", {"assigned": {"n": "V"}}, 8),
        ("n", {"rules": {"n": "V"}}, 8),
        ("2 * V", {"level": (2, 4)}, 16),
        ("n", {"assigned": {"n": "V"}, "rates": {"n": "1"}}, 10),
        ("n", {"events": [("time >= 1", {"n": "n + V"})]}, 6),
    ],
)
def test_a_stoichiometry_follows_the_parameter_table(tmp_path, stoichiometry, more, made):
    given = {"rates": {}, "volume": 1, "species": {"S": (0,)}, "reactions": [("S", stoichiometry, "k")]} | more
    model = sbml(initial={}, constants={"k": 1, "V": 7}, **given)
    assert simulated(tmp_path, model, {"S": [2]}, table={"V": 4}) == close_to(made)


def random_model(random, constants):
    """Constants that enter wherever SBML allows one."""

    def some():
        first, second = random.choice(["a", "b", "c", "derived"], 2)
        return f"({first} {random.choice(['+', '*', '/'])} {second})"

    kinds = [(), ("amount",), ("counted",), ("amount", "counted")]
    species = {name: (random.uniform(1, 3), *kinds[random.integers(4)]) for name in ("R", "S", "T", "U")}
    species["T"] += ("boundary",)
    assigned, rules = {"derived": "a + 2 * b", "x": f"S + T + {some()}"}, {}
    for name in "C", "n":
        (assigned, rules)[random.integers(2)][name] = some()
    if random.integers(2):
        assigned["R"] = f"U * {some()}"
    options = {"delay": f"{some()} / 20", "at_start": True, "late_values": bool(random.integers(2))}
    events = [(f"time >= {random.integers(2)} * {some()} / 20", {"S": f"S + {some()}"}, options)]
    return sbml(
        {"x": f"R - x * {some()}", "U": f"-U / {some()}"},
        {"x": 0},
        {"k": 1, "derived": 0} | constants,
        rules,
        events,
        assigned=assigned,
        volume=1,
        species=species,
        reactions=[("S", "n", f"T - k * S / {some()}"), ("R", 2, "S - R")],
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_constant_means_the_same_in_the_model_and_in_the_tables(tmp_path, seed):
    values = dict(zip("abc", np.random.default_rng([seed, 0]).uniform(1.2, 2.5, 3).tolist(), strict=True))
    seen, version, decoys = dict.fromkeys("RSTUCx", (0, 0.3, 3)), 1 + seed % 2, dict.fromkeys(values, 9)

    def given(constants, changes, table):
        model = random_model(np.random.default_rng([seed, 1]), constants)
        path = problem(tmp_path, model, seen, {0: changes}, version, table)
        solver = checked(ubdask.load_problem(path)).solver.forward.function
        return solver(solver.nominal, 3)

    in_the_model = given(values, {}, {})
    assert given(decoys, {}, values) == close_to(*in_the_model)
    if seed < 4:
        assert given(decoys, values, {}) == close_to(*in_the_model)
        assert given(decoys, {}, {}) != close_to(*in_the_model)


@pytest.mark.parametrize("rates", [{}, dict.fromkeys("ABDF", "0 * k")])
@pytest.mark.parametrize(("version", "first"), [(1, -INF), (2, -INF), (2, -3)])
def test_a_resized_compartment_keeps_the_value_of_each_species(tmp_path, version, first, rates):
    periods = {first: {}, 0: {"C": 10, "B": 5, "F": 6}}
    found = simulated(tmp_path, vessel(rates=rates), dict.fromkeys([*SPECIES, "C"], (1,)), periods, version)
    assert found == close_to(*(AT_FIRST | {"B": 5, "F": 6}).values(), 10)


@pytest.mark.parametrize(
    ("version", "how", "volume", "kept"),
    [(1, "rules", 8, 2), (1, "assigned", 8, 2), (2, "rules", 8, 1), (2, "assigned", 4, 2)],
)
def test_a_volume_that_follows_a_parameter_of_a_later_period(tmp_path, version, how, volume, kept):
    """Format 1 starts afresh from the steady concentrations. In format 2 the model goes on, and a rule dilutes."""
    periods = {-INF: {}, 0: {"V": 8, "B": 5}}
    found = simulated(tmp_path, vessel(**{how: {"C": "V"}}), dict.fromkeys("CABD", (1,)), periods, version)
    assert found == close_to(volume, kept, 5, 8)


def test_a_growing_compartment_that_a_period_resets(tmp_path):
    found = simulated(tmp_path, vessel(rates={"C": "k"}), {"A": (2, 4, 6), "C": (6,)}, {0: {}, 4: {"C": 2}})
    assert found == close_to(8 / 6, 1, 0.5, 4)


@pytest.mark.parametrize("more", [{"rules": {"C": "swollen", "swollen": "4 + time"}}, {"rates": {"A": "k", "C": "k"}}])
def test_a_rate_rule_gives_the_change_of_a_concentration_however_its_volume_grows(tmp_path, more):
    model = vessel(**{"rates": {"A": "k"}} | more)
    assert simulated(tmp_path, model, {"A": [2], "B": [2]}) == close_to(4, 2 / 6)


def counter(*events, rate="0 * k", **more):
    return sbml({"x": rate}, {"x": 0}, {"k": 1, "d": 1, "lag": 2}, events=events, **more)


ADD, LATE = {"x": "x + d"}, {"late_values": True}


@pytest.mark.parametrize(
    ("events", "periods", "expected"),
    [
        pytest.param(
            [("time >= 0", ADD, LATE | {"delay": "2 * k", "at_start": True})], {0: {}}, {1: 0, 2: 1, 9: 1}, id="lag"
        ),
        pytest.param([("time >= 1", ADD, LATE | {"delay": "5 / k"})], {0: {}}, {5: 0}, id="still waiting at the end"),
        pytest.param(
            [("time >= 1", ADD, LATE | {"delay": "3 * k"})], {0: {}}, {3: 0, 4: 1, 5: 1}, id="waiting in the last solve"
        ),
        pytest.param([("time >= 0.1", ADD, {"delay": 0.7})], {0: {}}, {0.5: 0, 0.8: 1}, id="due a rounding early"),
        pytest.param([("time == 3", ADD), ("4 == time", ADD)], {0: {}}, {2: 0, 5: 2}, id="at an instant"),
        pytest.param([("time >= 0", ADD), ("time > 0", ADD)], {-4: {}, 0: {"d": 5}}, {0: 5, 1: 10}, id="early start"),
        pytest.param(
            [("time >= lag", ADD | {"lag": "lag + 2"}, LATE | {"delay": 0.5})],
            {0: {}, 10: {"d": 5}},
            {9: 4, 15: 19},
            id="sets its own time",
        ),
        pytest.param([("time >= 1", ADD, {"delay": "sqrt(1.2 - k)"})], {0: {}}, {3: 1}, id="no lag in the last solve"),
        pytest.param([("time >= 0.9", ADD)], {0: {}}, {0.2: 0, 0.9: 1}, id="at a measurement"),
        pytest.param([("time >= 10", ADD)], {0: {}, 10: {"d": 5}}, {9: 0, 10: 5, 11: 5}, id="at a period"),
        pytest.param([("time >= 110", ADD)], {100: {}, 110: {"d": 5}}, {109: 0, 110: 5}, id="late start"),
        pytest.param([("time >= 0.9", ADD)], {0.2: {}, 0.9: {"d": 5}}, {0.9: 5, 1: 5}, id="rounded start"),
        pytest.param([("time > 10", ADD)], {0: {}, 10: {"d": 5}}, {10: 0, 11: 5}, id="just after a period"),
        pytest.param([("time >= 10 && d < 2", ADD)], {0: {}, 10: {"d": 5}}, {11: 0}, id="called off by a period"),
        pytest.param([("time < 10 && d > 2", ADD)], {0: {}, 10: {"d": 5}}, {11: 0}, id="too late for a period"),
        pytest.param([("time >= lag", ADD)], {0: {}, 5: {"lag": 7}}, {3: 1, 6: 1, 7: 2}, id="armed again"),
        pytest.param(
            [("time >= 8", ADD, LATE | {"delay": 2})], {0: {}, 10: {"d": 5}}, {9: 0, 10: 5}, id="due at a period"
        ),
        pytest.param([("time >= 8", ADD, {"delay": 4})], {0: {}, 10: {"d": 5}}, {11: 0, 12: 1}, id="across a period"),
        pytest.param(
            [("d > 2", ADD, LATE | {"delay": 2})],
            {0: {}, 3: {"d": 5}, 5: {"d": 7}},
            {4: 0, 5: 7},
            id="set off by a period",
        ),
        pytest.param(
            [("time >= 1", ADD, {"delay": 4, "persistent": False})], {0: {}, 3: {"d": 5}}, {6: 1}, id="stays true"
        ),
        pytest.param(
            [("time >= 1 && d < 2", ADD, {"delay": 4, "persistent": False})], {0: {}, 3: {"d": 5}}, {6: 0}, id="lapses"
        ),
        pytest.param([("time < 5", ADD)], {0: {}, 7: {"d": 5}}, {9: 0}, id="true only at first"),
        pytest.param(
            [("rem(time, 4) < 1", ADD, LATE | {"delay": 2})],
            {0: {}},
            {5: 0, 7: 1, 11: 2, 15: 3},
            id="periodic with a lag",
        ),
        pytest.param([("rem(time, 4) < 1", ADD)], {0: {}, 6: {"d": 5}}, {5: 1, 7: 1, 13: 11}, id="periodic"),
        pytest.param(
            [("d > 2", {"x": "2 * x"}, LATE | {"priority": 1}), ("time >= 10", ADD, LATE | {"priority": 2})],
            {0: {}, 10: {"d": 5}},
            {10: 10},
            id="by priority",
        ),
        pytest.param(
            [("d > 2", {"x": "2 * x"}, LATE | {"priority": 2}), ("time >= 8", ADD, LATE | {"priority": 1, "delay": 2})],
            {0: {}, 10: {"d": 5, "x": 1}},
            {10: 7},
            id="by priority with a lag",
        ),
    ],
)
def test_events_in_time(tmp_path, events, periods, expected):
    assert simulated(tmp_path, counter(*events), {"x": expected}, periods) == close_to(*expected.values())


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    ("when", "options", "expected"),
    [
        ("time > 0", {}, (0, 3 / E**2)),
        ("time > 0", {"delay": 1}, (0, 3 / E)),
        ("time >= 1", {}, (0, 3 / E)),
        ("time < 1", {}, (3, 3 / E**2)),
        ("d > 1", {"delay": 1}, (0, 3 / E)),
        ("time >= 0", {"at_start": True}, (0, 0)),
    ],
)
def test_events_after_pre_equilibration(tmp_path, version, when, options, expected):
    model, periods = counter((when, ADD, options), rate="-k * x"), {-INF: {"d": 0}, 0: {"d": 3}}
    assert simulated(tmp_path, model, {"x": (0, 2)}, periods, version) == close_to(*expected)


@pytest.mark.parametrize(("periods", "first"), [({5: {}}, 5), ({-INF: {}, 5: {}}, 0)])
def test_the_time_at_which_the_model_is_initialised(tmp_path, periods, first):
    model = counter(assigned={"x": "time"}, rules={"now": "time"})
    assert simulated(tmp_path, model, {"x": [6], "now": [5, 6]}, periods) == close_to(first, 5, 6)


@pytest.mark.parametrize("when", ["time >= 10", "time > 10"])
@pytest.mark.parametrize(
    ("periods", "expected"),
    [
        ({0: {}}, {9: 0, 10: 0}),
        ({0: {}, 10: {"d": 5}}, {10: 0, 12: 10}),
        ({-INF: {"d": 0}, 0: {"d": 1}}, {10: 0}),
        ({10: {}}, {12: 2}),
    ],
)
def test_an_input_that_switches_on_at_the_end_of_a_period(tmp_path, when, periods, expected):
    model = counter(rate="k * d * on", rules={"on": f"piecewise(1, {when}, 0)"})
    found = simulated(tmp_path, model, {"x": expected, "on": [10]}, periods)
    assert found == close_to(*expected.values(), float(when == "time >= 10"))


def test_a_jump_at_the_last_measurement_that_stalls_even_the_coarsest_level(tmp_path):
    model = counter(rate="piecewise(1e6 * k, time >= 1000, 0)")
    assert simulated(tmp_path, model, {"x": [1000]}) == close_to(0)


@pytest.mark.parametrize("before", [{}, {-INF: {"d": 0, "g": 9}}])
@pytest.mark.parametrize(
    ("changes", "rate"),
    [
        ({"d": "g"}, 2),
        ({"d": "g", "g": 5}, 5),
        ({"d": "derived", "g": 5}, 6),
        ({"d": "ruled", "g": 5}, 10),
        ({"d": "spare"}, 7),
    ],
)
def test_a_condition_of_format_1_names_a_parameter_of_the_model(tmp_path, before, changes, rate):
    constants = {"k": 1, "d": 0, "g": 2, "derived": 0, "spare": 7}
    model = sbml({"x": "k * d"}, {"x": 0}, constants, {"ruled": "2 * g"}, assigned={"derived": "g + k"})
    assert simulated(tmp_path, model, {"x": [1]}, before | {0: changes}, 1) == close_to(rate)


def test_conditions_that_name_each_other_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"initial values of .* depend on each other"):
        simulated(tmp_path, counter(rate="k * d * lag"), {"x": [1]}, {0: {"d": "lag", "lag": "d"}}, 1)
