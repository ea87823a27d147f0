import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest

import jumpkit as jk
from jumpkit.testing import assert_mean


def end(problem, name):
    return jk.solve(problem, seed=1, saveat=problem.tspan[1:])[name][0]


def test_mass_action_becomes_the_rate_equations():
    params = {"half": 0.05, "k": jk.Derived(lambda p: 2 * p.half)}
    pairing = jk.JumpProblem(
        [jk.MassActionJump("2 X -> Y", "k")], {"X": 10, "Y": 0}, (0, 1), params
    )
    equations = pickle.loads(pickle.dumps(pairing.as_flow()))
    assert equations.n_jumps == 0
    assert (end(equations, "X"), end(equations, "Y")) == pytest.approx((5, 2.5))
    assert end(equations.replace(params={"half": 0.2}), "X") == pytest.approx(2)


def test_functions_families_and_an_earlier_flow_add_up():
    def hop(i, u, p, t):
        u.x[i] -= 1
        u.x[1 - i] += 1

    def halve(u, p, t):
        u.v = u.v / 2 if u.v > 0 else u.v

    problem = jk.JumpProblem(
        [
            jk.JumpFamily(2, lambda i, u, p, t: p.speed[i] * u.x[i], hop),
            jk.JumpFamily(2, "speed", {"y": [1, 10]}),
            jk.Jump(lambda u, p, t: 4 * t, halve),
            jk.Jump("speed[1]", {"y[0]": 2}),
        ],
        {"x": [3, 0], "y": [0, 0], "v": 1.0},
        (0, 1),
        {"speed": [1.0, 2.0]},
        flow=lambda u, p, t: {"v": -u.v, "y": np.array([1.0, 0.0]) * u.y[1]},
    ).as_flow()
    assert end(problem, "x") == pytest.approx([2 + math.exp(-3), 1 - math.exp(-3)])
    assert end(problem, "y") == pytest.approx([1 + 4 + 10, 20])
    assert end(problem, "v") == pytest.approx(math.exp(-2))


def test_a_plain_sequence_and_a_regular_jump():
    def grow(u, p, t):
        u[1] += 1

    chain = jk.RegularJump(lambda u, p, t: [p[0] * u[0]], [[-1], [0]])
    problem = jk.JumpProblem(
        [chain, jk.Jump(3.0, grow)], [8, 0], (0, 1), [2.0], flow=lambda u, p, t: [u[0], 1.0]
    )
    assert end(problem.as_flow(), "u") == pytest.approx([8 / math.e, 4])


GENE = jk.JumpProblem(
    [
        jk.MassActionJump("G -> 0", 1, name="off"),
        jk.MassActionJump("2 G -> 2 G + P", 30, name="make"),
        jk.MassActionJump("P -> P + N", 0.5),
        jk.ConstantRateJump(lambda u, p, t: 0.5 * u.P, {"M": 1}, upper=lambda u, p, t: u.P),
    ],
    {"G": 2, "P": 0, "N": 0, "M": 0},
    (0, 1),
    counts=["P"],
)


def test_a_hybrid_has_the_means_of_its_network():
    runs = jk.ensemble(GENE.as_flow("make"), 4000, seed=1, saveat=[1])
    assert [runs[name].dtype for name in "GNP"] == [np.int64, np.int64, float]
    assert_mean(runs["P"][:, 0], 15 * (1 - math.exp(-2)))
    for name in "NM":
        assert_mean(runs[name][:, 0], 7.5 * (1 - (1 - math.exp(-2)) / 2))


def test_a_jump_takes_no_more_than_there_is_and_can_join_the_flow_later():
    jumps = [jk.MassActionJump("0 -> X", 0.5, name="in"), jk.MassActionJump("X -> 0", 50)]
    hybrid = jk.JumpProblem(jumps, {"X": 0}, (0, 9)).as_flow(["in"])
    path = jk.solve(hybrid, seed=1)
    assert (path["X"].min() >= 0, len(path.events)) == (True, 4)
    assert end(hybrid.as_flow(), "X") == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("jump", "wanted", "message"),
    [
        (jk.Jump(1.0, lambda u, p, t, rng: None), None, "random affect"),
        (jk.JumpFamily(2, 1.0, lambda i, u, p, t, draws: None), 0, "random affect"),
        (jk.Jump(1.0, {"X": 1}, delay=1.0), None, "has a delay"),
        (jk.Jump(lambda u, p, t, history: len(history[0]), {"X": 1}), None, "history"),
        (jk.Jump(1.0, {"X": 1}, name="birth"), "brith", "Did you mean 'birth'"),
        (jk.Jump(1.0, {"X": 1}), [1], "which has 1"),
        (jk.Jump(1.0, {"Y": 1}), None, "there is no variable 'Y'"),
    ],
)
def test_what_has_no_flow_is_refused(jump, wanted, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.JumpProblem([jump], {"X": 0}, (0, 1)).as_flow(wanted)


def test_a_change_that_was_not_foreseen_is_not_dropped():
    def late(u, p, t):
        if 0.1 < t < 0.2:
            u.X += 1

    jumps, rest = [jk.Jump(1.0, late), jk.Jump(1.0, {"Y": 1})], ({"X": 0, "Y": 0}, (0, 1))
    assert end(jk.JumpProblem(jumps, *rest).as_flow(), "X") == pytest.approx(0.1)
    for problem in (jk.JumpProblem(jumps, *rest, counts="X"), jk.JumpProblem(jumps[0], *rest)):
        with pytest.raises(jk.ModelError, match="changes 'X' only in some states"):
            jk.solve(problem.as_flow())


def test_rates_with_branches_and_affects_with_numpy_are_traced():
    def from_level(level):
        return lambda u, p, t: math.exp(-p.a) if level < u.X else 0.0

    def spread(u, p, t):
        u.y += np.exp(0 * u.y) * p.w

    jumps = [*(jk.Jump(from_level(-k), {"X": 1}) for k in range(1, 21)), jk.Jump(2.0, spread)]
    equations = jk.JumpProblem(
        jumps, {"X": 0, "y": [0, 0]}, (0, 1), {"a": 0, "w": [1, 0]}
    ).as_flow()
    assert "the flow: traced" in equations.explain()
    other = equations.replace(params={"a": 1, "w": [1, 3]})
    assert [end(other, "X"), *end(other, "y")] == pytest.approx([20 / math.e, 2, 6])


def test_two_steps_give_what_one_gives():
    assert end(GENE.as_flow("make").as_flow(), "P") == pytest.approx(end(GENE.as_flow(), "P"))


def test_callbacks_delays_and_sweeps_carry_over():
    def stop(u, p, t):
        p.supply = 0

    problem = jk.JumpProblem(
        [jk.MassActionJump("0 -> A", "k"), jk.MassActionJump("A -> B", 100, delay=1.0)],
        {"A": 0, "B": 0},
        (0, 4),
        {"supply": 1.0, "k": jk.Derived(lambda p: 2 * p.supply)},
        callbacks=jk.At(1, stop),
        dependencies=[[1], [1]],
    )
    runs = jk.ensemble(problem.as_flow(0), 2, seed=1, saveat=[4], sweep={"supply": [1.25, 3.75]})
    assert runs["B"][:, 0].tolist() == [2, 7]
    assert runs["A"][:, 0] == pytest.approx([0.5, 0.5])


def test_the_hybrid_gene_has_the_exact_mean_from_far_fewer_events():
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "hybrid_gene.py"))
    network, hybrid = example["network"], example["hybrid"]
    runs = jk.ensemble(hybrid, 2000, seed=1, saveat=network.tspan[1:])
    assert_mean(runs["protein"][:, 0], end(network.as_flow(), "protein"))
    assert 1000 * runs.stats.events / 2000 < jk.solve(network, seed=1, saveat=[1]).stats.events
