"""The benchmark networks, and what "auto" makes of networks."""

import json

import numpy as np
import pytest

import jumpkit as jk
import jumpkit_models as models
from jumpkit._driver.choice import choose


def reactions_of(problem, rename):
    return sorted(
        (
            sorted((rename(s), n) for s, n in jump.reactants.items()),
            sorted((rename(s), n) for s, n in jump.affect.items() if n),
            float(f"{problem.params.get(jump.rate, jump.rate):.12g}"),
        )
        for jump in problem.jumps
    )


@pytest.mark.parametrize("name", ["gene1", "gene2", "vilar", "diffusion"])
def test_a_network_is_the_published_one(shared, name):
    file = json.loads(shared(f"networks/{name}.json").read_text())
    jumps = [
        jk.MassActionJump((r["reactants"], r["products"]), r["rate"]) for r in file["reactions"]
    ]
    published = jk.JumpProblem(jumps, file["u0"], (0, file["t_end"]))
    ours = getattr(models, name)()
    flat = reactions_of(ours, lambda species: species.replace("[", "").replace("]", ""))
    assert flat == reactions_of(published, str)
    assert np.hstack([*ours.u0.values()]).tolist() == [*file["u0"].values()]
    assert ours.tspan == published.tspan


def test_multistate_is_the_published_one(shared):
    published, ours = jk.load(shared("networks/multistate.net"), (0, 1000)), models.multistate()
    names = dict(zip(published.u0, ours.u0, strict=True))
    assert reactions_of(ours, str) == reactions_of(published, names.get)
    assert [*ours.u0.values()] == [*published.u0.values()]


def test_diffusion_needs_two_sites():
    with pytest.raises(jk.ModelError, match="sites"):
        models.diffusion(1)


def test_auto_goes_by_size_and_counts():
    crowded = models.diffusion(256)
    assert choose(models.gene2(), "auto").name == "direct"
    assert choose(crowded, "auto").name == "rssa"
    assert choose(crowded.replace(u0={"X": np.eye(256)[0]}), "auto").name == "nrm"


def test_auto_brackets_a_hub_that_starts_empty():
    jumps = [jk.MassActionJump("0 -> H", 1000)]
    jumps += [jk.MassActionJump(f"H -> P[{i}]", 0.01) for i in range(300)]
    problem = jk.JumpProblem(jumps, {"H": 0, "P": np.zeros(300)}, (0, 1))
    assert choose(problem, "auto").name == "rssa"


@pytest.mark.parametrize("value", [np.inf, -3.5, 0])
def test_auto_copes_with_any_initial_value(value):
    problem = jk.JumpProblem([jk.Jump(1.0, {0: 1})], [0, value], (0, 1))
    assert choose(problem, "auto").name == "direct"
