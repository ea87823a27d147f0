"""The diffrax integrator, and models that are written in JAX or Equinox."""

import pickle
import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jumpkit as jk
from jumpkit.plugin import OPERATIONS, TIME, apply, ledger, load
from jumpkit_diffrax._lowering import lower

pytestmark = pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
TIGHT = {"seed": 1, "rtol": 1e-10, "atol": 1e-12}


def reset(u, p, t, rng):
    u.v = rng.normal(0.0, 0.1)


def neuron(xp, **changes):
    parts = {
        "rate": lambda u, p, t: xp.exp(4 * (u.v - 1)),
        "flow": lambda u, p, t: {"w": xp.cos(t) - u.w, "v": p.drive - u.v + xp.tanh(u.w).sum() / 9},
    } | changes
    u0 = {"v": 0.0, "w": [0.0, 1.0]}
    return jk.JumpProblem(
        [jk.Jump(parts["rate"], reset)], u0, (0, 12), {"drive": 1.3}, flow=parts["flow"]
    )


NEURON = neuron(np)


def spikes(problem, method="inverse", **options):
    times = jk.solve(problem, method, **TIGHT | options).events.time
    assert len(times) > 2
    return times


@pytest.mark.parametrize(
    ("solver", "options", "tolerance"),
    [
        (None, {}, 1e-8),
        (diffrax.Dopri8(), {}, 1e-7),
        (diffrax.KenCarp4(), {"rtol": 1e-4, "atol": 1e-4}, 1e-2),
        (diffrax.Euler(), {"dt": 1e-4}, 1e-3),
    ],
    ids=["default", "Dopri8", "KenCarp4", "Euler"],
)
def test_solvers_agree_with_the_native_one(solver, options, tolerance):
    native = spikes(NEURON, solver="tsit5")
    found = spikes(NEURON, solver=solver, **options)
    assert found == pytest.approx(native, abs=tolerance)
    assert (found != native).any()


def test_jax_settings_are_left_alone():
    spikes(NEURON)
    assert jnp.zeros(1).dtype == np.float32


def test_jax_is_not_imported_until_it_is_needed():
    code = "import sys, jumpkit; jumpkit.aggregators(); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_new_values_and_tolerances_compile_nothing():
    first = spikes(NEURON, solver=diffrax.Dopri8())
    before = ledger.count
    changed = NEURON.replace(params={"drive": 1.6}, tspan=(1, 9))
    assert spikes(changed, solver=diffrax.Dopri8(), rtol=1e-5)[0] != first[0]
    assert ledger.count == before


def test_every_operation_is_lowered():
    x, y = load(0), load(1)
    arguments = {name: [x] for name in OPERATIONS} | {"arccosh": [x + 1], "where": [x < y, x, TIME]}
    arguments |= {
        name: [x, y] for name, op in OPERATIONS.items() if "1}" in op.llvm and name != "where"
    }
    arguments |= {"within": [y, x, TIME], "betainc": [TIME, x, y], "unless": [x, y < x]}
    graphs = [apply(name, *given) for name, given in arguments.items()]
    with jax.enable_x64():
        found = jax.jit(lower(graphs, np.array([1])))(2.0, np.array([0.7]), np.array([0.3, 9.0]))
    numbers = {x.key: 0.3, y.key: 0.7, TIME.key: 2.0, (x + 1).key: 1.3, (x < y).key: 1.0}
    numbers[(y < x).key] = 0.0
    expected = [OPERATIONS[g.op].evaluate(np, *(numbers[a.key] for a in g.args)) for g in graphs]
    assert np.asarray(found) == pytest.approx(np.array(expected, float), rel=1e-12)


@pytest.mark.parametrize(
    ("method", "solver"), [("inverse", None), ("chv", None), ("inverse", "tsit5")]
)
def test_jax_functions_run_jitted_in_float64(method, solver):
    def rate(u, p, t):
        return jnp.exp(4 * (jnp.sort(jnp.array([u.v, -1e9]))[1] - 1))  # `sort` is not translated.

    found = spikes(neuron(jnp, rate=rate), method, solver=solver)
    assert found == pytest.approx(spikes(NEURON, method, solver="tsit5"), abs=1e-8)


def test_a_family_may_be_written_in_jax():
    def problem(xp):
        def fire(i, u, p, t):
            u.x[i] -= 0.5

        family = jk.JumpFamily(3, lambda i, u, p, t: xp.exp(u.x[i]) * (i + 1), fire)
        return jk.JumpProblem([family], {"x": np.zeros(3)}, (0, 3), flow=lambda u, p, t: {"x": 1.0})

    assert spikes(problem(jnp)) == pytest.approx(spikes(problem(np), solver="tsit5"), abs=1e-8)


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5(), diffrax.Kvaerno5()], ids=str)
def test_functions_that_jax_cannot_trace_still_run(solver):
    opaque = neuron(np, rate=lambda u, p, t: np.exp(4 * (special.xlogy(u.v, np.e) - 1)))
    found = spikes(opaque, solver=solver, rtol=1e-5, atol=1e-6, max_events=3)
    assert found == pytest.approx(spikes(NEURON, solver="tsit5")[:3], abs=2e-3)


def test_an_exception_in_a_function_that_is_called_back_reaches_the_user():
    def rate(u, p, t):
        return special.gamma(1.0 + t) * [1.0][int(t)]

    with pytest.raises(jk.SimulationError, match="IndexError"):
        jk.solve(neuron(np, rate=rate), "inverse", seed=1, solver=diffrax.Tsit5())


class Model(eqx.Module):
    layer: eqx.nn.MLP
    leak: float

    def __call__(self, x):
        return self.layer(x) - self.leak * x


def model(seed, width=4):
    return Model(eqx.nn.MLP(2, 2, width, 1, jnp.tanh, key=jax.random.key(seed)), 0.5)


def by_hand(net):
    (a, b), (c, d) = (
        (np.array(x.weight, float), np.array(x.bias, float)) for x in net.layer.layers
    )
    return lambda u, p, t: {"x": c @ np.tanh(a @ u.x + b) + d - net.leak * u.x}


def neural(params, flow):
    jump = jk.Jump(lambda u, p, t: 1 + u.x[0] ** 2, {"x[1]": 0.3})
    return jk.JumpProblem([jump], {"x": [1.0, 0.0]}, (0, 6), params, flow=flow)


@pytest.mark.parametrize("whole", [True, False])
def test_a_module_in_the_parameters_is_replaced_without_compiling(whole):
    def given(net):
        return net if whole else {"net": net}

    problem = neural(given(model(0)), lambda u, p, t: {"x": (p if whole else p.net)(u.x)})
    expected = [spikes(neural(None, by_hand(model(k))), solver="tsit5") for k in (0, 1)]
    assert spikes(problem) == pytest.approx(expected[0], abs=1e-8)
    before = ledger.count
    changed = problem.replace(params=given(model(1)))
    assert spikes(changed) == pytest.approx(expected[1], abs=1e-8)
    assert ledger.count == before
    copy = pickle.loads(pickle.dumps(changed)).extend(observables={"a": lambda u, p, t: u.x[0]})
    assert spikes(copy, solver="tsit5") == pytest.approx(expected[1], abs=1e-8)
    with pytest.raises(jk.ModelError, match="build a new problem"):
        problem.replace(params=given(model(0, width=5)))


def test_the_plain_fields_of_a_module_are_traced_and_replaced_by_name():
    problem = neural(model(0), lambda u, p, t: {"x": -p.leak * u.x}).replace(params={"leak": 2.0})
    path = jk.solve(problem, seed=1)
    assert isinstance(problem.params, Model)
    assert problem.params.leak == 2.0
    assert path.aggregator != "inverse"
    assert path["x"][:, 0] == pytest.approx(np.exp(-2 * path.t), abs=1e-6)


@pytest.mark.parametrize(
    "options", [{"solver": "diffrax"}, {"solver": diffrax.Euler(), "dt": 1e-3}]
)
def test_a_flow_that_turns_nan_is_an_error_with_the_path_so_far(options):
    flow = lambda u, p, t: {"a": 1.0, "b": np.sqrt(1 - u.a)}  # noqa: E731
    problem = jk.JumpProblem(
        [jk.Jump(1.0, {"N": 1})], {"a": 0.0, "b": 0.0, "N": 0}, (0, 2), flow=flow
    )
    with pytest.raises(jk.IntegrationError, match="'b'") as caught:
        jk.solve(problem, seed=1, **options)
    assert caught.value.time == pytest.approx(1, abs=2e-3)
    assert caught.value.solution["b"][-1] == pytest.approx(2 / 3, abs=2e-3)


@pytest.mark.parametrize(
    ("solver", "message"),
    [(diffrax.Euler(), "Give `dt`"), (diffrax.SemiImplicitEuler(), "special form")],
)
def test_a_solver_that_does_not_suit_is_refused(solver, message):
    with pytest.raises(jk.ModelError, match=message):
        jk.solve(NEURON, "inverse", solver=solver)
