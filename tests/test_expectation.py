import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jumpkit as jk

QUEUE = jk.JumpProblem(
    [jk.MassActionJump("0 -> X", "birth"), jk.MassActionJump("X -> 0", "death")],
    {"X": 0},
    (0, 5),
    {"birth": 10, "death": 0.5},
)
KEY, PARAMS = jax.random.key(0), {"birth": 10.0, "death": 0.5}


def count(u, p, t):
    return u.X


def test_grad_is_the_same_under_jit_and_so_is_the_value():
    f = jk.expectation(QUEUE, count, n=20_000)
    value, slopes = jax.jit(jax.value_and_grad(f))(PARAMS, KEY)
    assert value == f(PARAMS, KEY) != f(PARAMS, jax.random.key(1))
    assert slopes == jax.grad(f)(PARAMS, KEY)
    assert value == pytest.approx(18.3583, abs=4 * 0.031)
    assert slopes["birth"] == pytest.approx(1.83583, abs=4 * 0.026)
    assert slopes["death"] == pytest.approx(-28.5081, abs=4 * 0.4)


def test_vmap_scan_and_a_jacobian_over_times_in_double_precision():
    f = jk.expectation(QUEUE, count, n=2000, method="coupled", saveat=[1, 5])
    exact = 2 * (1 - np.exp(-np.array([0.5, 2.5])))

    def descend(birth, key):
        return birth - 0.1 * jax.grad(lambda x: (f({"birth": x}, key)[1] - 30) ** 2)(birth), None

    with jax.enable_x64():
        slopes = jax.vmap(jax.jacfwd(lambda x: f({"birth": x}, KEY)))(jnp.array([10.0, 20.0]))
        found, _ = jax.lax.scan(descend, 10.0, jax.random.split(KEY, 10))
    assert slopes.dtype == np.float64
    assert np.array(slopes) == pytest.approx(np.array([exact, exact]), abs=4 * 0.04)
    assert float(found) == pytest.approx(30 / exact[1], abs=4 * 0.06)


def test_only_what_is_differentiated_must_be_seen():
    late = jk.JumpProblem(
        [jk.Jump("rate", {"X": 1}, delay="wait")], {"X": 0}, (0, 3), {"rate": 4.0, "wait": 1.0}
    )
    f = jk.expectation(late, count, n=4000)
    slope = jax.grad(lambda x: f({"rate": x, "wait": 2.0}, KEY))(4.0)
    assert slope == pytest.approx(1, abs=4 * 0.025)
    with pytest.raises(jk.ModelError, match="'wait' moves a delay"):
        jax.grad(f)({"wait": 2.0}, KEY)
    with pytest.raises(jk.ModelError, match="wait"):
        f({"wiat": 2.0}, KEY)
    with pytest.raises(jk.ModelError, match="JAX key"):
        f({"wait": 2.0}, 1)
    with pytest.raises(jk.ModelError, match="shape"):
        f({"wait": jnp.ones(2)}, KEY)


def test_a_module_under_jit_against_quadrature():
    net = eqx.nn.MLP(1, "scalar", 3, 1, jnp.tanh, jax.nn.softplus, key=KEY)
    problem = jk.JumpProblem(
        [jk.Jump(lambda u, p, t: 4 * p.net(u.v), {"X": 1})],
        {"v": [0.0], "X": 0},
        (0, 1),
        {"net": net, "speed": 2.0},
        flow=lambda u, p, t: {"v": p.speed},
    )

    def exact(params):
        times = (jnp.arange(100) + 0.5) / 100
        return 4 * jax.vmap(params["net"])(params["speed"] * times[:, None]).mean()

    params = {"net": net, "speed": jnp.array(2.0)}
    found = eqx.filter_jit(eqx.filter_grad(jk.expectation(problem, count, n=400)))(params, KEY)
    g = jk.gradient(problem, count, ["net", "speed"], 400, seed=1)
    expected = eqx.filter_jit(eqx.filter_grad(exact))(params)
    trees = (found, dict(g), g.errors, expected)
    flat = [np.concatenate(jax.tree.leaves(eqx.filter(x, eqx.is_array_like)), None) for x in trees]
    assert len(flat[3]) == 11 and flat[2].max() < 0.15 * abs(flat[3]).max()
    assert (abs(flat[:2] - flat[3]) < 4 * flat[2]).all()


@pytest.mark.parametrize(
    ("shape", "slope"),
    [
        (jax.nn.softplus, 0.5),
        (jax.nn.elu, 1.0),
        (lambda x: jax.nn.logsumexp(jnp.stack([x, 2 * x])), 1.5),
    ],
)
def test_smooth_functions_that_jax_writes_with_corners(shape, slope):
    """The parameter stands at the corner."""
    problem = jk.JumpProblem([], {"X": 0}, (0, 1), {"x": 0.0})
    g = jk.gradient(problem, lambda u, p, t: shape(p.x), "x", 2)
    assert g["x"] == pytest.approx(slope)


def test_a_threshold_in_jax_is_refused():
    jump = jk.Jump(lambda u, p, t: jnp.where(t < p.until, p.rate, 0.0), {"X": 1})
    problem = jk.JumpProblem([jump], {"X": 0}, (0, 3), {"until": 1.0, "rate": 2.0})
    with pytest.raises(jk.ModelError, match="'until' moves a threshold"):
        jk.gradient(problem, count, ["rate", "until"])


@pytest.mark.filterwarnings("ignore::jumpkit.SlowFunctionWarning")
def test_so_is_one_in_a_function_that_only_jax_can_read():
    def keep(u, p, t):
        u.X = jnp.where(u.X > p.level, 0.0, u.X + 1)

    problem = jk.JumpProblem([jk.Jump(1.0, keep)], {"X": 0}, (0, 3), {"level": 1.5})
    with pytest.raises(jk.ModelError, match="'level' moves a threshold"):
        jk.gradient(problem, count, "level")
