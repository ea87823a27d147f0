import gzip
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean

DECAY = """\
# Decay, with a source that is held fixed
begin parameters
    1 half   0.5  # Constant
    2 k      2*half  # ConstantExpression
    3 A0     10^2
end parameters
begin species
    1 A(s~U)  A0
    2 $S()    3
    3 B()     0
end species
begin reactions
    1 1 0 k #_R1
    2 2 3 2*k #_R2
end reactions
begin groups
    1 Weighted  2*1,3
    2 Empty
end groups
"""


@pytest.fixture
def load(tmp_path):
    def write_and_load(content, **options):
        path = tmp_path / "model.net"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jk.load(path, **options)

    return write_and_load


def network(species, reactions, parameters=(), **others):
    blocks = {"parameters": parameters, "species": species, "reactions": reactions} | others
    return "".join(
        f"begin {title}\n"
        + "".join(f"{k} {x}\n" for k, x in enumerate(lines, 1))
        + f"end {title}\n"
        for title, lines in blocks.items()
    )


def final(problem, n=4000):
    runs = jk.ensemble(problem, n, saveat=[1], seed=1)
    return {name: runs[name][:, 0] for name in runs.names}


def test_rates_fixed_species_and_groups(load):
    end = final(pickle.loads(pickle.dumps(load(DECAY))))
    assert_law(end["A(s~U)"], stats.binom(100, math.exp(-1)))
    assert_law(end["B()"], stats.poisson(6))
    assert (end["S()"] == 3).all()
    assert (end["Weighted"] == 2 * end["A(s~U)"] + end["B()"]).all()
    assert (end["Empty"] == 0).all()


def test_replace_reaches_expressions_rates_and_amounts(load):
    end = final(load(DECAY).replace(params={"half": 1.0, "A0": 40}))
    assert_law(end["A(s~U)"], stats.binom(40, math.exp(-2)))
    assert_law(end["B()"], stats.poisson(12))


@pytest.mark.parametrize(
    ("reactants", "count", "rate"), [("1,1", 2, "0.5*k"), ("1,1,1", 3, "k/6"), ("1,1", 2, "0.5")]
)
def test_constants_already_hold_the_symmetry_factor(load, reactants, count, rate):
    problem = load(network([f"X() {count}", "Y() 0"], [f"{reactants} 2 {rate}"], ["k 1"]))
    assert_mean(final(problem)["Y()"] == 0, math.exp(-1))


def test_a_fixed_product_in_a_compartment_stays_fixed(load):
    end = final(load(network(["@c::X() 5", "@c::$Sink() 0"], ["1 2 100"])), 10)
    assert (end["@c::X()"] == 0).all()
    assert (end["@c::Sink()"] == 0).all()


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("10 - a - 3", 5),
        ("12/a/3*a", 4),
        ("-(a^2) + 5 - a^2 * -a", 9),
        ("a^(3^2) + (0 && 0 || 1)", 513),
        ("a**-1", 0.5),
        ("(1+a)*.5e1", 15),
        ("ln(exp(a)) + log10(1E3) + sqrt(abs(-16))", 9),
        ("if(a > 1 && a != 3, 7, 8) + (a >= 2) + (a == 2 || a < 0)", 9),
        ("min(a, 5, 1) + max(a, 3) + avg(a, 4) + sum(a, a) + rint(a + 0.5)", 14),
        ("cos(_pi) + _e()", math.e - 1),
        ("later + 1", 5),
        ("+".join(["a"] * 5000), 10_000),
    ],
    ids=lambda x: str(x)[:20],
)
def test_expressions(load, expression, value):
    problem = load(network(["X() 0"], [], ["a 2", f"b {expression}", "later a*a"]))
    assert problem.params["b"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("expression", "value"), [("a^3^2", 64), ("-a^2", 4), ("-2^2", 4), ("1 || 0 && 0", 0)]
)
def test_doubtful_precedence_is_bionetgens_with_a_warning(load, expression, value):
    with pytest.warns(jk.JumpkitWarning, match="Add brackets"):
        assert load(network(["X() 0"], [], ["a 2", f"b {expression}"])).params["b"] == value


@pytest.mark.parametrize(
    ("reaction", "as_jumps", "as_flow"),
    [
        ("1,2 1,2,3 Sat k K", 2 * 7 * 3 / 12, None),
        ("1,2 1,2,3 0.5*Sat k K 4", 7 * 3 / (12 * 7), None),
        ("1,1 1,1,3 Sat k K", 2 * 7 * 6 / 12, 2 * 7 * 7 / 12),
        ("1,2 1,2,3 Hill k K 3", 2 * 3 * 7**3 / (5**3 + 7**3), None),
        ("1,2 1,2,3 MM k K", 15 - math.sqrt(15**2 - 4 * 7 * 3), None),
        ("1,1 1,1,3 0.5*speed", 7 * 6 / 12, 7 * 7 / 12),
        ("2 2,3 ramp", 3 * 4 / 2, None),
        ("2,2 2,2,3 k", 2 * 3 * 2, 2 * 3 * 3),
    ],
)
def test_functions_and_named_laws(load, reaction, as_jumps, as_flow):
    text = network(
        ["S() 7", "E() 3", "P() 0"],
        [reaction],
        ["k 2", "K 5"],
        functions=["speed() k/below(Free)", "below(x) K+x", "ramp() 4*time()"],
        groups=["Free 1"],
    )
    assert_law(final(load(text))["P()"], stats.poisson(as_jumps))
    for equations in (load(text, as_flow=True), load(text).as_flow()):
        assert jk.solve(equations)["P()"][-1] == pytest.approx(as_flow or as_jumps)


def test_a_function_that_cannot_be_read_is_refused_where_it_is_needed(load):
    for body, cause in (("tfun([0],[1],time)", "'tfun' is not supported"), ("f()", "of itself")):
        with pytest.raises(jk.ModelError, match=f"line 10: .*{cause}"):
            load(network(["X() 1"], ["1 0 f"], functions=[f"f() {body}"]))


def test_a_function_that_turns_negative_runs_backward(load):
    text = network(["X() 30"], ["0 1 net"], functions=["net() 20*(10-All)"], groups=["All 1"])
    with pytest.warns(jk.JumpkitWarning, match="'R1' can turn negative"):
        assert (final(load(text), 20)["X()"] == 10).all()


def test_scale_turns_amounts_into_molecules(load):
    text = network(
        ["A() 0.5", "B() 0", "C() 0", "D() 0"],
        ["1,1 1,1,2 k", "0 3 k", "1 1,4 f"],
        ["k 2"],
        functions=["f() 1/(1+Total)"],
        groups=["Total 1"],
    )
    end = final(load(text, scale=20).replace(params={"k": 3}))
    assert (end["Total"] == 10).all()
    for name, mean in {"B()": 3 * 10 * 9 / 20, "C()": 3 * 20, "D()": 10 / 1.5}.items():
        assert_law(end[name], stats.poisson(mean))
    assert jk.solve(load(text, scale=20, as_flow=True))["B()"][-1] == pytest.approx(20 * 2 * 0.25)


def test_a_hybrid_rounds_only_its_counts(load):
    text = network(["G() 1", "P() 0.5", "N() 0"], ["1 0 1", "1 1,2 3", "2 2,3 2"])
    end = final(load(text, as_flow="R2"))
    assert (end["G()"].dtype, end["P()"].dtype) == (np.int64, float)
    assert_mean(end["P()"], 0.5 + 3 * (1 - math.exp(-1)))
    assert_mean(end["N()"], 2 * (0.5 + 3 * math.exp(-1)))
    with pytest.raises(jk.ModelError, match=r"there is no reaction 'R22'. Did you mean 'R2'"):
        load(text, as_flow=["R22"])


def test_fractional_amounts_are_rounded_with_a_warning(load):
    with pytest.warns(jk.JumpkitWarning, match=r"X\(\) from 0.3 to 0, Y\(\) from 7.6 to 8") as seen:
        problem = load(network(["X() 0.3", "Y() y"], ["1 2 1"], ["y 7.6"]))
    assert dict(problem.u0) == {"X()": 0, "Y()": 8}
    assert seen[0].filename == __file__
    assert load(network(["X() 24.999999999999996"], [])).u0["X()"] == 25


@pytest.mark.parametrize(
    "content",
    [
        DECAY.encode("utf-8-sig"),
        DECAY.encode("utf-16"),
        DECAY.encode("utf-16-be"),
        DECAY.replace("\n", "\r\n").encode(),
        DECAY.replace("\n", "\r").encode(),
        DECAY.replace(" ", "\t").encode(),
        DECAY.replace("Decay", "Désintégration").encode("cp1252"),
        DECAY.replace("2*half", "2*\\\n half").encode(),
        f"begin molecule types\n1 A(s~U)\nend molecule types\n{DECAY}".encode(),
        f'setOption("SpeciesLabel","HNauty")\nsubstanceUnits("Concentration");\n{DECAY}'.encode(),
        f"begin compartments\ncell 3 7.0\nend compartments\n{DECAY}".encode(),
        f"begin energy patterns\n1 A() k\nend energy patterns\n{DECAY}".encode(),
        f"begin functions\n1 unused() tfun([0,1],[1,2],time)\nend functions\n{DECAY}".encode(),
        gzip.compress(DECAY.encode(), mtime=0),
    ],
    ids=range(14),
)
def test_other_spellings_load_the_same(load, content):
    clean, other = final(load(DECAY), 5), final(load(content), 5)
    np.testing.assert_equal(other, clean)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 0 k", "1 0 Arrhenius k half", "line 13: the rate law 'Arrhenius' is not supported"),
        ("1 0 k", "1 0 2*MM k half", "line 13: 'MM' takes two constants, and a substrate and an"),
        ("0.5", "time()", "line 3: .* cannot read the time"),
        ("1 0 k", "1 0 haf", "line 13: there is no parameter 'haf'. Did you mean 'half'"),
        ("1 0 k", "1 0 -k", "line 13: the rate '-k' must be finite and not negative"),
        ("1 0 k", "1 9 k", "line 13: there is no species with the index '9'"),
        ("1 1 0 k", "1 1 0", "line 13: expected 'index reactants products rate'"),
        ("2 2 3", "1 2 3", "line 14: there is a second reaction 1"),
        ("0.5", "0,5", "line 3: .* Write decimals with a point"),
        ("0.5", "k", "'(k|half)' is defined in terms of itself"),
        ("0.5", "1/0", "line 3: the parameter 'half' comes to inf"),
        ("0.5", "log(2)", "line 3: the function 'log' is not supported. Write ln or log10"),
        ("0.5", "__import__('os')", "line 3: cannot read the expression"),
        ("0.5", "(" * 500 + "1" + ")" * 500, "line 3: .* deeper than the limit of 100"),
        ("3 A0", "3 k", "line 5: the parameter 'k' is defined twice"),
        ("B()     0", "B() -1", "line 10: the initial amount must be a count"),
        ("B()", "S()", "line 10: .* repeats an index or a pattern"),
        ("2*1,3", "2*1,4", "line 17: there is no species with the index '4'"),
        ("end species\n", "", "line 11: expected 'end species'"),
        (
            "begin groups",
            "begin actions\nsimulate()\nend actions\nbegin groups",
            r"line 16: the block 'actions', which holds 'simulate\(\)",
        ),
    ],
    ids=lambda x: x[:20],
)
def test_faults_are_named_with_their_line(load, old, new, message):
    with pytest.raises(jk.ModelError, match=rf"model\.net, .*{message}"):
        load(DECAY.replace(old, new))


def test_every_truncation_before_the_groups_is_refused(load):
    for length in range(DECAY.index("end reactions") + len("end reactions")):
        with pytest.raises(jk.ModelError, match=r"model\.net, line \d+"):
            load(DECAY[:length])
    with pytest.raises(jk.ModelError, match="truncated: 'end groups' is missing"):
        load(DECAY[: DECAY.index(",3")])


def test_missing_binary_and_oversized_files(load, tmp_path):
    with pytest.raises(jk.ModelError, match="No such file"):
        jk.load(tmp_path / "absent.net")
    with pytest.raises(jk.ModelError, match="not a text file"):
        load(b"\x1f\x8b\x08\x00\x00\x00")
    with (tmp_path / "huge.net").open("wb") as file:
        file.truncate(129 << 20)
    with pytest.raises(jk.ModelError, match="limit of 128 MB"):
        jk.load(tmp_path / "huge.net")


def test_a_gzipped_file_loads_and_is_held_to_the_limit(tmp_path):
    (path := tmp_path / "decay.v2.net.gz").write_bytes(gzip.compress(DECAY.encode()))
    assert jk.load(path).u0["A(s~U)"] == 100
    path.write_bytes(gzip.compress(b" " * (1 << 20)) * 129)
    with pytest.raises(jk.ModelError, match="limit of 128 MB"):
        jk.load(path)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("my rules.bngl", {}, "bionetgen run -i 'my rules.bngl'"),
        ("m.ant", {}, "writeSBMLFile.* m.ant m.xml"),
        ("m.omex", {}, "python -m zipfile -e m.omex m"),
        ("m.net", {"scale": 0}, "`scale` must be a positive number"),
        ("m.net", {"as_flow": [1]}, "`as_flow` must be True, or the names"),
    ],
)
def test_other_formats_and_bad_options_get_advice(name, options, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.load(name, **options)


def test_the_egfr_network_conserves_its_receptors(shared):
    problem = jk.load(shared("networks/egfr_net.net"))
    assert (len(problem.u0), problem.n_jumps) == (356, 3749)
    path = jk.solve(problem, seed=1, saveat=[0, 1])
    receptors = sum(name.count("egfr(") * path[name] for name in problem.u0)
    assert receptors.tolist() == [180_000, 180_000]
    dimers = sum(2 * path[name] for name in problem.u0 if name.count("egfr(") == 2)
    assert path["Dimers"][1] == dimers[1] > 0
