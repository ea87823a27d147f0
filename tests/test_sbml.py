import math
import pickle
import re

import libsbml
import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean

COUNTER = jk.JumpProblem([jk.MassActionJump("0 -> X", 1)], {"X": 0}, (0, 1))
EXACT = [
    name for name, kind in jk.aggregators().items() if kind.exact and not kind().objection(COUNTER)
]
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "(assignment|rate|algebraic)Rule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def tag(name, content="", /, **attributes):
    spelled = {k: str(v).lower() if isinstance(v, bool) else v for k, v in attributes.items()}
    pairs = "".join(f' {k}="{v}"' for k, v in spelled.items() if v is not None)
    return f"<{name}{pairs}>{content}</{name}>"


def mathml(formula):
    if formula.startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return " ".join(text.partition("?>")[2].split())


def formula(name, text, **attributes):
    return tag(name, mathml(str(text)), **attributes)


def compartment(size, constant=True):
    return tag("compartment", id="V", size=size, constant=constant)


def species(name, amount=None, **attributes):
    usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    return tag("species", id=name, compartment="V", initialAmount=amount, **usual | attributes)


def dissolved(name, concentration):
    return species(name, initialConcentration=concentration, hasOnlySubstanceUnits=False)


def parameter(name, value=None, constant=False):
    return tag("parameter", id=name, value=value, constant=constant)


def reaction(name, reactants, products, law, reversible=False, **local):
    content = ""
    for title, side in (("listOfReactants", reactants), ("listOfProducts", products)):
        pairs = side.items() if isinstance(side, dict) else [(x, 1) for x in side.split()]
        items = [
            tag("speciesReference", species=x, stoichiometry=n, constant=True) for x, n in pairs
        ]
        content += tag(title, "".join(items)) if items else ""
    own = "".join(tag("localParameter", id=k, value=v) for k, v in local.items())
    content += tag("kineticLaw", mathml(law) + (own and tag("listOfLocalParameters", own)))
    return tag("reaction", content, id=name, reversible=reversible)


def event(
    name,
    trigger,
    *,
    delay=None,
    priority=None,
    captures=True,
    persistent=True,
    initial=True,
    **assignments,
):
    content = formula("trigger", trigger, initialValue=initial, persistent=persistent)
    content += "" if priority is None else formula("priority", priority)
    content += "" if delay is None else formula("delay", delay)
    changes = "".join(formula("eventAssignment", x, variable=k) for k, x in assignments.items())
    content += tag("listOfEventAssignments", changes)
    return tag("event", content, id=name, useValuesFromTriggerTime=captures)


def sbml(*parts, **attributes):
    """A Level 3 document with one part on each line."""
    parts = parts if any(x.startswith("<compartment") for x in parts) else (compartment(1), *parts)
    body = "\n"
    for pattern, title in LISTS.items():
        if chosen := [x for x in parts if re.match(rf"<{pattern}\b", x)]:
            body += tag(f"listOf{title}", "\n".join(chosen)) + "\n"
    namespace = "http://www.sbml.org/sbml/level3/version2/core"
    root = tag("sbml", tag("model", body, **attributes), xmlns=namespace, level=3, version=2)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'


def level2(body):
    namespace = "http://www.sbml.org/sbml/level2/version4"
    cell = tag("listOfCompartments", tag("compartment", id="V", size=2))
    return tag("sbml", tag("model", cell + body), xmlns=namespace, level=2, version=4)


@pytest.fixture
def load(tmp_path):
    def write_and_load(*parts, end=1, **options):
        whole = isinstance(parts[0], bytes) or "<model" in parts[0] or "<html" in parts[0]
        content = parts[0] if whole else sbml(*parts)
        path = tmp_path / "model.xml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jk.load(path, (0, end), **options)

    return write_and_load


def final(problem, n=4000, aggregator="auto"):
    runs = jk.ensemble(problem, n, aggregator, saveat=problem.tspan[1:], seed=1)
    return {name: np.asarray(runs[name])[:, 0] for name in runs.names}


def path_of(problem, name, times):
    return jk.solve(problem, seed=1, saveat=times)[name].tolist()


DECAY = species("X", 100), parameter("k", 1, True), reaction("decay", "X", "", "k * X")


def delay_line(rate):
    return (
        *(species("X", 0), species("Y", 0), reaction("arrive", "", "X", str(rate))),
        event("take", "X > 0", X=0),
        event("deliver", "X > 0", delay=2, captures=False, Y="Y + 1"),
    )


@pytest.mark.parametrize("aggregator", EXACT)
class TestUnderEachAggregator:
    @pytest.mark.parametrize(("law", "mean"), [("V * S", 36.788), ("S", 90.484)])
    def test_units(self, load, aggregator, law, mean):
        problem = load(compartment(10), dissolved("S", 10), reaction("r", "S", "", law))
        assert_mean(final(problem, aggregator=aggregator)["S"], mean)

    def test_a_reversible_law_is_split(self, load, aggregator):
        problem = load(species("A", 50), species("B", 50), reaction("r", "A", "B", "A - B", True))
        assert_mean((final(problem, aggregator=aggregator)["A"] - 50) ** 2, 24.542)

    def test_a_count_never_goes_negative(self, load, aggregator):
        problem = load(species("X", 3), reaction("leak", "X", "", "5"), end=100)
        with pytest.raises(jk.CountError, match="'leak' took the count 'X' to -1") as caught:
            jk.solve(problem, aggregator, seed=1)
        assert caught.value.solution["X"].min() == 0

    def test_delayed_events_that_interact(self, load, aggregator):
        end = final(load(*delay_line(4), end=5), 1000, aggregator)
        assert_law(end["Y"], stats.poisson(12))

    def test_counts_are_whole(self, load, aggregator):
        parts = species("X", 24.999999999999996), species("Y", 0.3), reaction("r", "X", "Y", "X")
        with pytest.warns(jk.JumpkitWarning, match=r"whole counts: Y from 0.3 to 0\."):
            problem = load(*parts)
        assert_law(final(problem, aggregator=aggregator)["Y"], stats.binom(25, 1 - math.exp(-1)))


@pytest.mark.parametrize(
    ("law", "tabled", "propensity"),
    [
        ("k * A * B * V", True, 0.5 * 3 * 2 * 2),
        ("k * A * (A - 1) / 2", True, 1.5),
        ("(A - 2) * (A - 1) * A * S / V^2", True, 6 * 0.25 / 4),
        ("k * A * A", False, 4.5),
        ("A^2 * k", False, 4.5),
        ("k * A / (1 + B)", False, 0.5),
    ],
)
def test_mass_action_is_recognised_and_other_laws_are_kept(load, law, tabled, propensity):
    parts = species("A", 3), dissolved("B", 2), species("S", 0.25, boundaryCondition=True)
    rest = species("P", 0), parameter("k", 0.5), reaction("r", "A B S", "A B P", law)
    problem = load(compartment(2), *parts, *rest)
    assert isinstance(problem.jumps[0], jk.MassActionJump) == tabled
    assert_law(final(problem)["P"], stats.poisson(propensity))


def test_local_parameters_functions_and_initial_assignments_follow_replace(load):
    problem = load(
        formula("functionDefinition", "lambda(k, x, twice(k) * x)", id="law"),
        formula("functionDefinition", "lambda(x, 2 * x)", id="twice"),
        compartment(5),
        dissolved("X", None),
        *(parameter("k", 99), parameter("n", 2), parameter("c")),
        formula("initialAssignment", "c", symbol="X"),
        formula("initialAssignment", "n^3", symbol="c"),
        reaction("r", "X", "", "V * law(k, X)", k=0.5),
    )
    assert_law(final(problem)["X"], stats.binom(40, math.exp(-1)))
    changed = pickle.loads(pickle.dumps(problem)).replace(params={"n": 3, "r.k": 1, "V": 2})
    assert_law(final(changed)["X"], stats.binom(54, math.exp(-2)))


def test_assignment_rules_are_observables_in_amounts(load):
    problem = load(
        compartment(4),
        *DECAY,
        *(dissolved("Y", None), parameter("half"), parameter("flux")),
        formula("assignmentRule", "half + time", variable="Y"),
        formula("assignmentRule", "X / 2", variable="half"),
        formula("assignmentRule", "decay", variable="flux"),
    )
    end = final(problem, 10)
    assert (end["Y"] == 4 * (end["X"] / 2 + 1)).all()
    assert (end["flux"] == end["X"]).all()


@pytest.mark.parametrize("law", ["2 * time", "2 * v", "piecewise(0, time < 2, 9)"])
def test_time_and_rate_rules_drive_rates(load, law):
    clock = parameter("v", 0), formula("rateRule", "1", variable="v")
    problem = load(species("X", 0), *clock, reaction("r", "", "X", law), end=3)
    assert_law(final(problem)["X"], stats.poisson(9))


def test_a_growing_compartment_dilutes_and_keeps_amounts(load):
    problem = load(
        compartment(1, constant=False),
        *(dissolved("X", 100), dissolved("C", 2)),
        formula("rateRule", "1", variable="V"),
        formula("rateRule", "3", variable="C"),
        reaction("r", "X", "", "X"),
    )
    end = final(problem)
    assert_law(end["X"], stats.binom(100, 0.5))
    np.testing.assert_allclose(end["C"], (2 + 3) * 2)


@pytest.mark.parametrize(
    "law",
    ["V * (2 * A - 2 * B) / 2", "-B + A", "(A - B) * (3 - V) / 2", "(A - B) / 2 + (A - B) / 2"],
)
def test_other_forms_of_a_reversible_law(load, law):
    problem = load(species("A", 50), species("B", 50), reaction("r", "A", "B", law, True))
    assert [problem.jump_name(k) for k in range(2)] == ["r", "r (reverse)"]
    assert_mean((final(problem)["A"] - 50) ** 2, 24.542)


def test_a_reversible_dimerisation_keeps_its_falling_factorial(load):
    dimerise = reaction("r", {"A": 2}, "B", "A * (A - 1) - 3 * B", True)
    problem = load(species("A", 2), species("B", 0), dimerise, end=5)
    assert all(isinstance(jump, jk.MassActionJump) for jump in problem.jumps)
    assert_mean(final(problem)["B"], 2 / 5)


def test_level_2_defaults_and_stoichiometry_math(load):
    made = tag("speciesReference", formula("stoichiometryMath", "n + 1"), species="Y")
    law = mathml("k * X * V") + tag("listOfParameters", tag("parameter", id="k", value=1))
    sides = tag("listOfReactants", tag("speciesReference", species="X")) + tag(
        "listOfProducts", made
    )
    both = "".join(tag("species", id=x, compartment="V", initialConcentration=5) for x in "XY")
    problem = load(
        level2(
            tag("listOfSpecies", both)
            + tag("listOfParameters", tag("parameter", id="n", value=2))
            + tag("listOfReactions", tag("reaction", sides + tag("kineticLaw", law), id="r"))
        ),
        scale=1,
    )
    end = final(problem)
    assert_law(end["X"], stats.binom(10, math.exp(-1)))
    assert (end["Y"] == 10 + 3 * (10 - end["X"])).all()


def test_conversion_factors_and_repeated_species(load):
    parts = species("X", 0), species("Y", 0, conversionFactor="b"), reaction("r", "", "X X Y", "9")
    factors = parameter("a", 3, True), parameter("b", 5, True)
    end = final(load(sbml(*parts, *factors, conversionFactor="a")))
    assert_law(end["Y"] / 5, stats.poisson(9))
    assert (end["X"] / 6 == end["Y"] / 5).all()


def test_every_mathml_operator_agrees_with_libsbml(load):
    trigonometry = [
        f"{f}{h}" for f in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")
    ]
    outside = ("arcsec", "arccsc", "arccosh", "arccoth")
    names = [*trigonometry, *(f"arc{f}" for f in trigonometry), "exp", "ln", "log10", "sqrt", "abs"]
    formulas = [f"{f}({'y' if f in outside else 'x'})" for f in names] + [
        *("floor(-x)", "ceil(y)", "factorial(n)", "log(y, n)", "log(2, n)", "root(3, y)", "x^y"),
        *("min(y, x, n)", "max(x, n, y)", "x - y - n + 1e-3", "x - (y - n)", "-x / y / n"),
        *("pi * exponentiale", "avogadro * x", "piecewise(1, x > y, 2, n == 5, 3)"),
        *("(x < y) + (y < n)", "lt(x, y, n) + 2 * geq(n, x, y)", "xor(x < y, n != 4)"),
        *("!(x <= y) || false", "x > 0 && true", "implies(x > y, false)", "rem(n, 3)"),
        "quotient(n, 3)",
    ]
    values = {"x": 0.4, "y": 1.7, "n": 5}
    text = sbml(
        *(species(name, value) for name, value in values.items()),
        *(parameter(f"f{k}") for k in range(len(formulas))),
        *(formula("assignmentRule", x, variable=f"f{k}") for k, x in enumerate(formulas)),
    )
    end, document = final(load(text), 1), libsbml.readSBMLFromString(text)
    for k, each in enumerate(formulas):
        rule = document.getModel().getRule(k)
        expected = libsbml.SBMLTransforms.evaluateASTNode(rule.getMath(), document.getModel())
        assert end[f"f{k}"][0] == pytest.approx(expected, rel=1e-12), each


def test_xor_is_true_for_an_odd_number_of_true_operands(load):
    rule = formula("assignmentRule", "xor(X > 1, X > 2, X > 3)", variable="y")
    assert path_of(load(*DECAY, parameter("y"), rule), "y", [0]) == [1]


def test_a_sum_of_thousands_of_terms_is_not_too_deep(load):
    long_sum = tag("apply", "<plus/>" + "<ci>X</ci>" * 3000)
    end = final(load(*DECAY, parameter("y"), formula("assignmentRule", long_sum, variable="y")), 1)
    assert end["y"] == 3000 * end["X"]


def test_a_compartment_without_a_size_is_1_with_a_warning(load):
    with pytest.warns(jk.JumpkitWarning, match="no size is given for the compartment 'V'"):
        assert load(compartment(None), dissolved("X", 7)).u0["X"] == 7


class TestEvents:
    XY = parameter("x", 1), parameter("y", 2)

    def test_assignments_are_simultaneous(self, load):
        problem = load(*self.XY, event("swap", "time >= 0.5", x="y", y="x"))
        assert path_of(problem, "x", [0.49, 0.5]) == [1, 2]
        assert path_of(problem, "y", [0.49, 0.5]) == [2, 1]

    @pytest.mark.parametrize(("initial", "x"), [(True, 1), (False, 7)])
    def test_the_initial_value_of_a_trigger(self, load, initial, x):
        problem = load(*self.XY, event("e", "y > 0", initial=initial, x=7))
        assert path_of(problem, "x", [0, 1]) == [x, x]

    def test_a_trigger_on_one_instant(self, load):
        assert path_of(load(*self.XY, event("e", "time == 0.3", x=7)), "x", [0.2, 1]) == [1, 7]

    @pytest.mark.parametrize(
        ("trigger", "times"),
        [
            ("time == at", [2.5]),
            ("at * 60 == time * 60 && time <= at", [2.5]),
            ("time == 0.1 * at + 0.7", [0.95]),
            ("rem(time, at) == 0 && time < 10", [2.5, 5, 7.5]),
            ("rem(time, 4) == 1 && time <= 5", [1, 5]),
            ("time == y * x", [2, 4, 6, 8, 10]),
            ("10 - time == at", [7.5]),
        ],
    )
    def test_an_equality_on_the_time_fires_at_each_instant(self, load, trigger, times):
        dose = event("e", trigger, x="x + 1")
        problem = load(*self.XY, parameter("at", 2.5, True), dose, end=11)
        around = np.add.outer(times, [-1e-9, 1e-9]).ravel()
        counts = np.add.outer(range(len(times)), [1, 2]).ravel().tolist()
        assert path_of(problem, "x", [*around, 11]) == [*counts, counts[-1]]

    def test_an_instant_follows_replace_and_is_not_met_by_moving_it_back(self, load):
        dose = parameter("at", 9), event("dose", "time == at", x=7)
        problem = load(*self.XY, *dose, event("move", "time >= 5", at=1), end=10)
        assert path_of(problem, "x", [10]) == [1]
        assert path_of(problem.replace(u0={"at": 3}), "x", [2.999, 3]) == [1, 7]

    def test_a_concentration_is_assigned_in_the_compartment_as_it_was(self, load):
        parts = compartment(0.5, False), dissolved("X", 2), event("e", "time > 0.5", X=0.2, V=0.2)
        assert path_of(load(*parts), "X", [1]) == [0.1]

    def test_a_changed_parameter_changes_rates_but_not_initial_assignments(self, load):
        problem = load(
            *(species("X", 0), parameter("k", 2), parameter("k0")),
            formula("initialAssignment", "k", symbol="k0"),
            reaction("r", "", "X", "k * k0"),
            event("e", "time >= 0.5", k=10),
        )
        assert_law(final(problem)["X"], stats.poisson(0.5 * 4 + 0.5 * 20))

    def test_a_concentration_is_assigned_as_an_amount_and_rounded(self, load):
        parts = compartment(10), dissolved("X", 0), reaction("r", "X", "", "0")
        assert path_of(load(*parts, event("e", "time > 0.5", X=0.3)), "X", [1]) == [3]
        with pytest.warns(jk.JumpkitWarning, match="event e assigns to 'X' is rounded"):
            assert path_of(load(*parts, event("e", "time > 0.5", X=0.37)), "X", [1]) == [4]

    def test_a_negative_count_names_the_event(self, load):
        with pytest.raises(jk.CountError, match="event cull"):
            jk.solve(load(*DECAY, event("cull", "time > 0.5", X="X - 200")))

    @pytest.mark.parametrize(("captures", "x"), [(True, 1), (False, 3)])
    def test_a_delay_uses_the_values_of_either_time(self, load, captures, x):
        late = event("e", "time >= 1", delay=2, captures=captures, y="time")
        assert path_of(load(*self.XY, late, end=4), "y", [2.99, 3.01]) == pytest.approx([2, x])

    def test_overlapping_delays_keep_their_own_values(self, load):
        # Triggered at 1, 3 and 5, and so executed at 9, 8 and 7.
        pulse = event(
            "e", "rem(floor(time), 2) == 1 && time < 6", delay="9.5 - 1.5 * time", y="time"
        )
        problem = load(*self.XY, pulse, end=10)
        assert path_of(problem, "y", [6.5, 7.5, 8.5, 9.5]) == pytest.approx([2, 5, 3, 1])

    @pytest.mark.parametrize(("persistent", "counts"), [(True, [2, 3]), (False, [1, 2])])
    def test_an_event_that_is_not_persistent_is_cancelled(self, load, persistent, counts):
        trigger = "(time >= 1 && time < 1.5) || time >= 2"
        late = event("e", trigger, delay=2, persistent=persistent, captures=False, x="x + 1")
        assert path_of(load(*self.XY, late, end=5), "x", [3.5, 4.5]) == counts

    @pytest.mark.parametrize(("captures", "y"), [(True, 1), (False, 7)])
    def test_simultaneous_events_are_all_triggered_before_any_is_executed(self, load, captures, y):
        first = event("first", "time >= 0.5 && x == 1", priority=2, x=7)
        second = event("second", "time >= 0.5 && x == 1", priority=1, captures=captures, y="x")
        assert path_of(load(*self.XY, second, first), "y", [1]) == [y]

    def test_priorities_are_evaluated_after_each_execution(self, load):
        events = [
            event(
                f"e{k}", "time >= 0.25", delay=0.25, priority=p, captures=False, x=f"10 * x + {k}"
            )
            for k, p in enumerate(["3", "x", "4"], 1)
        ]
        assert path_of(load(*self.XY, *events), "x", [1]) == [1321]

    def test_equal_priorities_are_decided_at_random(self, load):
        rivals = [
            event(f"e{k}", "time >= 0.5 && x == 1", priority=1, persistent=False, x=k)
            for k in (2, 3, 4)
        ]
        assert_law(final(load(*self.XY, *rivals))["x"], dict.fromkeys((2, 3, 4), 1 / 3))

    def test_events_set_each_other_off(self, load):
        there = event("there", "x == 1 && y < 5", initial=False, x=0)
        back = event("back", "x == 0", x=1, y="y + 1")
        assert path_of(load(*self.XY, there, back), "y", [0]) == [5]

    def test_events_pickle_and_are_traced(self, load):
        problem = pickle.loads(pickle.dumps(load(*delay_line(4), end=5)))
        assert_law(final(problem)["Y"], stats.poisson(12))
        assert not re.search("Numba|Python", problem.explain())

    def test_too_many_pending_executions_are_an_error(self, load):
        with pytest.raises(
            jk.SimulationError, match="event deliver has more than the limit of 100"
        ):
            jk.solve(load(*delay_line(500), end=5), seed=1)


def test_a_broken_constraint_is_an_error(load):
    problem = load(*DECAY, formula("constraint", "X > 50"), end=10)
    with pytest.raises(jk.SimulationError, match=r"constraint \(model.xml, line 6\)") as caught:
        jk.solve(problem, seed=1)
    assert caught.value.solution["X"][-1] == 50


class TestLawsAsPeopleWriteThem:
    def test_a_power_does_not_fire_without_its_reactants(self, load):
        pair = species("A", 1), species("B", 0), reaction("r", {"A": 2}, "A B", "0.5 * A^2")
        with pytest.warns(jk.JumpkitWarning, match="enters its law as a power: 'A' in 'r'"):
            problem = load(*pair)
        assert (final(problem, 100)["B"] == 0).all()
        assert_mean(final(problem.replace(u0={"A": 2}))["B"], 1 - math.exp(-2))

    def test_the_last_odd_molecule_stays(self, load):
        pair = reaction("r", {"X": 2}, "", "9 * X / (1 + X)")
        assert (final(load(species("X", 5), pair, end=9), 50)["X"] == 1).all()

    def test_nor_without_a_reactant_that_the_law_leaves_out(self, load):
        with pytest.warns(jk.JumpkitWarning, match="'r' without 'B'"):
            problem = load(species("A", 9), species("B", 2), reaction("r", "A B", "", "9 * A"))
        assert (final(problem, 50)["A"] == 7).all()

    @pytest.mark.parametrize("law", ["3", "3 + 0 * sin(P)"])
    def test_nor_without_a_catalyst(self, load, law):
        parts = species("E", 1), species("P", 0), reaction("lose", "E", "", "E")
        with pytest.warns(jk.JumpkitWarning, match="'make' without 'E'"):
            problem = load(*parts, reaction("make", "E", "E P", law))
        assert_mean(final(problem)["P"], 3 * (1 - math.exp(-1)))

    @pytest.mark.parametrize("law", ["A", "A * (1 + B) / (1 + B)", "A * (2 - 1 + 0 * B)"])
    def test_a_reversible_law_with_no_way_back_runs_forward(self, load, law):
        problem = load(species("A", 20), species("B", 0), reaction("r", "A", "B", law, True))
        assert problem.n_jumps == 1
        assert_law(final(problem)["A"], stats.binom(20, math.exp(-1)))

    @pytest.mark.parametrize(
        ("law", "reversible", "mean"),
        [
            ("100 - X", False, 100 + 50 / math.e),
            ("20 * cos(pi * time)", False, 150),
            ("-abs(X - 100)", True, 100 + 50 / math.e),
        ],
    )
    def test_a_law_that_changes_sign_keeps_its_drift(self, load, law, reversible, mean):
        with pytest.warns(jk.JumpkitWarning, match="'r' can turn negative.*variance is too small"):
            problem = load(species("X", 150), reaction("r", "", "X", law, reversible))
        assert_mean(final(problem)["X"], mean)

    def test_a_difference_that_stops_at_zero_is_one_jump(self, load):
        parts = species("I", 1), species("R", 0), reaction("recover", "I", "R", "I")
        infect = reaction("infect", "", "I", "I * (50 - I - R) / 25")
        assert load(*parts, infect).n_jumps == 2
        with pytest.warns(jk.JumpkitWarning, match="'infect' can turn negative"):
            assert load(*parts, infect, reaction("arrive", "", "R", "1")).n_jumps == 4

    def test_rate_of(self, load):
        parts = (
            *(compartment(2, False), formula("rateRule", "1", variable="V"), dissolved("X", 50)),
            *(parameter("y"), formula("assignmentRule", "rateOf(X) + rateOf(V)", variable="y")),
            reaction("r", "X", "", "3 * X * V"),
        )
        for as_flow in (False, True):
            end = final(load(*parts, as_flow=as_flow), 3)
            np.testing.assert_allclose(end["y"], -3 * end["X"] / 3 - end["X"] / 3**2 + 1)

    def test_a_rate_rule_in_a_compartment_that_follows_a_formula(self, load):
        volume = formula("assignmentRule", "sqrt(1 + time) * exp(x) / 2^time", variable="V")
        rules = formula("rateRule", "3", variable="C"), formula("rateRule", "-1", variable="x")
        problem = load(
            compartment(None, False), dissolved("C", 2), parameter("x", 0), volume, *rules
        )
        assert path_of(problem, "C", [1]) == pytest.approx([5 * math.sqrt(2) / math.e / 2])


def in_units(*parts, kind="mole", scale=-6):
    unit = tag("listOfUnits", tag("unit", kind=kind, scale=scale, multiplier=1, exponent=1))
    units = tag("listOfUnitDefinitions", tag("unitDefinition", unit, id="own"))
    text = sbml(*parts, substanceUnits="own")
    return text.replace("<listOfCompartments>", f"{units}<listOfCompartments>")


class TestUnitsAndFlows:
    @pytest.mark.parametrize(
        ("text", "advice"),
        [
            (in_units(*DECAY), r"1e-06 mole.*`scale=6.02214e\+17`"),
            (in_units(*DECAY, kind="item", scale=3), "`scale=1000`"),
            (in_units(*DECAY, kind="gram", scale=0), "gram.*their number as `scale=`"),
            (sbml(*DECAY, substanceUnits="mole"), r"`scale=6.02214e\+23`"),
        ],
        ids=range(4),
    )
    def test_amounts_that_are_not_molecules_are_told_of(self, load, text, advice):
        with pytest.warns(jk.JumpkitWarning, match=advice):
            load(text)
        assert load(text, scale=3).u0["X"] == 300
        assert load(text, as_flow=True).u0["X"] == 100

    @pytest.mark.parametrize("law", ["2 * sqrt(A)", "2 * A^n"])
    def test_a_root_outlasts_its_reactant(self, load, law):
        parts = species("A", 9), parameter("n", 0.5, True), reaction("r", "A", "", law)
        for problem in (load(*parts, end=5, as_flow=True), load(*parts, end=5).as_flow()):
            assert path_of(problem, "A", [2, 5]) == pytest.approx([1, 0], abs=1e-5)

    def test_a_power_of_a_negative_amount_is_left_as_it_is(self, load):
        parts = species("A", -1e-7), species("B", 1), reaction("r", "", "B", "1e14 * A^n")
        rest = parameter("n", 2, True), reaction("still", "A", "", "0")
        assert path_of(load(*parts, *rest, as_flow=True), "B", [1]) == pytest.approx([2])

    def test_level_2_is_in_moles_by_default(self, load):
        document = libsbml.readSBMLFromString(sbml(*DECAY))
        assert document.setLevelAndVersion(2, 4, False)
        with pytest.warns(jk.JumpkitWarning, match="the default of Level 2"):
            load(libsbml.writeSBMLToString(document))

    def test_scale_leaves_formulas_in_the_files_units(self, load):
        parts = (
            *(compartment(2), dissolved("S", 0.25), species("P", 0), parameter("seen")),
            species("E", 0.125, boundaryCondition=True),
            formula("assignmentRule", "S", variable="seen"),
            reaction("r", "S", "S P", "V * 8 * E * S / (0.25 + S)"),
            event("double", "time >= 0.5 && S < 0.3", S=0.75),
        )
        end = final(load(in_units(*parts), scale=20))
        assert (end["S"][0], end["E"][0], end["seen"][0]) == (30, 2.5, 0.75)
        assert_law(end["P"], stats.poisson(20 * 2 * (0.5 + 0.75) / 2))
        assert path_of(load(*parts, scale=20, as_flow=True), "P", [1]) == pytest.approx([25])

    def test_the_rate_equations_keep_the_laws_as_written(self, load):
        parts = species("A", 0.3), species("B", -1.5), reaction("r", {"A": 2}, {"B": 0.5}, "A^2")
        problem = pickle.loads(pickle.dumps(load(*parts, as_flow=True)))
        amount = 1 / (1 / 0.3 + 2)
        assert problem.n_jumps == 0
        assert path_of(problem, "A", [1]) == pytest.approx([amount])
        assert path_of(problem, "B", [1]) == pytest.approx([-1.5 + (0.3 - amount) / 4])

    def test_a_loaded_problem_flows_on_below_one_molecule(self, load):
        problem = load(species("X", 1), reaction("r", "X", "", "X * X"))
        equations = pickle.loads(pickle.dumps(problem)).as_flow()
        assert path_of(equations, "X", [1]) == pytest.approx([0.5])

    def test_a_hybrid_keeps_its_gene_whole(self, load):
        problem = load(
            *(species("G", 1), species("P", 0.5), species("N", 0)),
            *(reaction("off", "G", "", "G"), reaction("make", "G", "G P", "40 * G")),
            *(reaction("decay", "P", "", "100 * P"), reaction("sense", "", "N", "10 * P")),
            as_flow=["make", "decay"],
        )
        end = final(problem, 1000)
        mean = 40 / 99 * math.exp(-1)
        assert (end["G"].dtype, end["P"].dtype) == (np.int64, float)
        assert_mean(end["P"], mean)
        assert_mean(end["N"], (0.5 + 40 * (1 - math.exp(-1)) - mean) / 10)

    def test_amounts_below_the_tolerance_are_told_of(self, load):
        parts = compartment(1e-15), dissolved("X", 2), reaction("r", "X", "", "V * X")
        with pytest.warns(jk.JumpkitWarning, match="atol=2e-24"):
            problem = load(*parts, as_flow=True)
        assert jk.solve(problem, atol=2e-24)["X"][-1] / 2e-15 == pytest.approx(1 / math.e)


def test_submodels_are_flattened(load):
    body = re.search("<model>(.*)</model>", sbml(*DECAY), re.DOTALL)[1]
    problem = load(composed({"cell": body, "pair": ["cell", "cell"]}, "pair"))
    end = final(problem.replace(params={"s0__s1__k": 2}))
    assert_law(end["s0__s0__X"], stats.binom(100, math.exp(-1)))
    assert_law(end["s0__s1__X"], stats.binom(100, math.exp(-2)))


CLEAN = sbml(*DECAY, name="Désintégration")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        CLEAN.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace(" ", "\t").encode(),
        CLEAN.partition("\n")[2].encode(),
        f"\n{CLEAN}".encode(),
    ],
    ids=range(8),
)
def test_other_spellings_load_the_same(load, content):
    np.testing.assert_equal(final(load(content), 5), final(load(CLEAN), 5))


def test_flaws_that_cannot_touch_the_mathematics_are_let_by(load):
    for text in (
        with_package(CLEAN, "render", False).replace("</model>", "<c:nonsense/></model>"),
        CLEAN.replace("<listOfReactions>", "<listOfRules> </listOfRules><listOfReactions>"),
        CLEAN.replace("<listOfCompartments>", "<notes>plain</notes><notes/><listOfCompartments>"),
        CLEAN.replace("<species ", '<species metaid="1 2" sboTerm="?" '),
        sbml(*DECAY, tag("initialAssignment", symbol="X"), tag("rateRule", variable="k")),
    ):
        np.testing.assert_equal(final(load(text), 5), final(load(CLEAN), 5))


def with_law(law, reversible=False):
    return sbml(*DECAY[:2], species("Y", 0), reaction("r", "X", "Y", law, reversible))


def doubling_functions():
    bodies = ["x", *(f"f{k}(x) * f{k}(x + 1)" for k in range(40))]
    return [
        formula("functionDefinition", f"lambda(x, {x})", id=f"f{k}") for k, x in enumerate(bodies)
    ]


def with_package(text, name, required=True):
    uri = f"http://www.sbml.org/sbml/level3/version1/{name}/version1"
    return text.replace("<sbml ", f'<sbml xmlns:c="{uri}" c:required="{str(required).lower()}" ')


def composed(definitions, *submodels):
    """A model made only of submodels, from definitions by their ids."""

    def parts(names):
        items = (f'<c:submodel c:id="s{k}" c:modelRef="{x}"/>' for k, x in enumerate(names))
        return tag("c:listOfSubmodels", "".join(items))

    bodies = {k: x if isinstance(x, str) else parts(x) for k, x in definitions.items()}
    listed = "".join(tag("c:modelDefinition", x, id=k) for k, x in bodies.items())
    text = with_package(sbml(), "comp")
    ending = f"{parts(submodels)}</model>{tag('c:listOfModelDefinitions', listed)}"
    return text.replace("</model>", ending)


FAULTS = {
    "line 7: reaction 'r': the function 'delay' is not supported": with_law("delay(X, 1)"),
    "'rateOf' is not supported inside a function": sbml(
        formula("functionDefinition", "lambda(x, rateOf(x))", id="f")
    ),
    "there is no id 'kk'. Did you mean 'k'": with_law("kk * X"),
    "there is no function 'hill'": with_law("hill(X)"),
    "its rate constant must be finite and not negative": with_law("-k * X"),
    "'divide' cannot take 1 operands": with_law("<apply><divide/><ci>X</ci></apply>"),
    "'r' is defined in terms of itself": with_law("r"),
    "deeper than the limit of 100": with_law(
        "<apply><exp/>" * 200 + "<ci>X</ci>" + "</apply>" * 200
    ),
    "deeper than the limit of 500": with_law("<apply><exp/>" * 10**5 + "</apply>" * 10**5),
    "limit of 5,000 operands": with_law(tag("apply", "<plus/>" + "<ci>X</ci>" * 10**5)),
    "longer than the limit of 100,000": sbml(*doubling_functions()),
    "line 7: a formula, written out in full, is longer": with_law(
        "<apply><plus/>" * 30 + ("<ci>X</ci>" * 4000 + "</apply>") * 30
    ),
    "algebraic rules are not supported": sbml(*DECAY, formula("algebraicRule", "X - k")),
    "a reaction or another rule also changes 'X'": sbml(
        *DECAY, formula("rateRule", 1, variable="X")
    ),
    "'k' is declared constant": sbml(*DECAY, event("e", "time > 1", k=2)),
    "its delay must not be negative": sbml(*DECAY, event("e", "time > 1", delay=-1, X=2)),
    "an equality between values that change": sbml(
        parameter("x", 0), formula("rateRule", 1, variable="x"), event("e", "x == 1", x=2)
    ),
    "stoichiometry must be whole": sbml(*DECAY[:2], reaction("r", {"X": 0.5}, "", "X")),
    "there is no species 'Z'": sbml(*DECAY[:2], reaction("r", "Z", "", "X")),
    "the id 'X' is used twice": sbml(*DECAY, parameter("X", 1)),
    "'k' has no value": CLEAN.replace(' value="1"', ""),
    "species 'X': it needs either an initial amount": CLEAN.replace(' initialAmount="100"', ""),
    "species 'X': the initial amount must be a count": CLEAN.replace('"100"', '"-4"'),
    "it has no kinetic law": re.sub("<kineticLaw>.*</kineticLaw>", "", CLEAN),
    'fast="true" is not supported': CLEAN.replace("version2", "version1")
    .replace('version="2"', 'version="1"')
    .replace("reversible", 'fast="true" reversible'),
    "the SBML package 'qual' is not supported": with_package(CLEAN, "qual").replace(
        "</model>", "<c:listOfTransitions/></model>"
    ),
    "no other file is read": with_package(CLEAN, "comp").replace(
        "</model>", '</model><c:externalModelDefinition c:id="m" c:source="other.xml"/>'
    ),
    "its submodels cannot be flattened": composed({}, "absent"),
    "'m' is defined in terms of itself": composed({"m": ["m"]}, "m"),
    "pass the limit of 100,000 elements": composed(
        {"m0": "", **{f"m{k + 1}": [f"m{k}"] * 2 for k in range(40)}}, "m40"
    ),
    "Level 1 is not supported": CLEAN.replace('level="3"', 'level="1"'),
    "line 4: not valid SBML.*initialAmount": CLEAN.replace('"100"', '"1,5"'),
    "not valid SBML.*listOfThings": CLEAN.replace("</model>", "<listOfThings/></model>"),
    "line 4: malformed XML .* mismatched tag": CLEAN.replace("</species>", ""),
    "line 6: malformed XML .* truncated": CLEAN[:-60],
    "the outermost element is <html>": "<html></html>",
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named_with_their_line(load, message):
    with pytest.raises(jk.ModelError, match=rf"^model\.xml, (?=line \d+: ).*{message}"):
        load(FAULTS[message])


def test_entities_are_never_resolved(load, tmp_path):
    (tmp_path / "name.txt").write_text("k")
    doctype = f'<!DOCTYPE sbml [<!ENTITY e SYSTEM "{(tmp_path / "name.txt").as_uri()}">]>'
    with pytest.raises(jk.ModelError, match=r"line 2: .* entities are never resolved"):
        load(CLEAN.replace("<sbml", f"{doctype}<sbml").replace("<ci> k </ci>", "<ci>&e;</ci>"))
