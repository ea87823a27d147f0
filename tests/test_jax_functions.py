"""Functions written in JAX are translated into graphs, and mean what JAX means."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import jumpkit as jk
from jumpkit.plugin import compile_problem
from tiers import only, rates, ways

TABLE, MATRIX = np.array([0.5, 2.0, 1.5, 3.0]), np.arange(6.0).reshape(2, 3)
STATE = {"x": np.array([0.3, -1.2, 2.0]), "k": 1}
NET = eqx.nn.MLP(3, "scalar", 5, 2, jax.nn.gelu, jax.nn.softplus, key=jax.random.key(0))
RATES = {
    "waves": lambda u, p, t: 2 + jnp.sin(t) * jnp.arctan2(u.x[0], u.x[1]) + jnp.round(t),
    "activations": lambda u, p, t: (jax.nn.relu(u.x) + jax.nn.sigmoid(u.x) + jax.nn.elu(u.x)).sum(),
    "softmax": lambda u, p, t: jax.nn.softmax(u.x)[1] + special.logsumexp(u.x),
    "products": lambda u, p, t: jnp.einsum("ij,j,ik->k", MATRIX, u.x, jnp.asarray(MATRIX))[2],
    "norm": lambda u, p, t: jnp.linalg.norm(u.x - jnp.roll(u.x, 1)) + jnp.var(u.x),
    "table": lambda u, p, t: jnp.asarray(TABLE)[jnp.asarray(t, int) % 4] * jnp.asarray(u.x)[-1],
    "integers": lambda u, p, t: (jnp.asarray(u.k, int) - 4) // 2 + jnp.mod(-t, 2),
    "where": lambda u, p, t: jnp.where((t > 1) & ~(u.k == 0), jnp.clip(u.x[1], -1, 1), t**2.5),
    "cond": lambda u, p, t: jax.lax.cond(t > 2, jnp.exp, jnp.cos, u.x[0]),
    "scan": lambda u, p, t: jax.lax.fori_loop(0, 3, lambda k, y: jnp.sqrt(y + k), t),
    "moves": lambda u, p, t: jnp.cumsum(jnp.asarray(u.x).at[1].set(t)[::-1])[
        jnp.array([2, 0])
    ].max(),
    "stack": lambda u, p, t: jnp.stack([u.x, 2 * u.x]).T.reshape(-1)[1:4].prod(),
    "special": lambda u, p, t: special.gammaln(1 + t) + special.erf(u.x[0]),
    "branch": lambda u, p, t: jnp.interp(t, TABLE.cumsum(), TABLE) if u.k else jnp.exp(-t),
    "module": lambda u, p, t: p.net(u.x),
}


@pytest.mark.parametrize("name", RATES)
def test_a_rate_has_jaxs_values(name):
    params = {"net": NET} if name == "module" else {}
    problem = jk.JumpProblem(jk.Jump(RATES[name], {}), STATE, (0, 9), params)
    with only("traced"):
        assert ways(problem) == ["traced"]
    for t, k in [(0.5, 0), (2.5, 3), (7.2, 1)]:
        state = {"x": STATE["x"] * t, "k": k}
        u, p = type("u", (), state), type("p", (), {"net": staticmethod(NET)})
        with jax.enable_x64():
            expected = float(RATES[name](u, p, t))
        assert rates(problem, state, t)[0] == pytest.approx(expected, rel=1e-12)


def test_a_family_has_an_exact_graph_and_the_paths_of_its_numpy_twin():
    def ring(xp):
        def rate(i, u, p, t):
            return xp.exp(-u.x[(i + 1) % 50]) * (1.5 + xp.sin(t))

        return jk.JumpProblem(
            jk.JumpFamily(50, rate, {"x": 1}),
            {"x": np.zeros(50), "v": 0.0},
            (0, 2),
            flow=lambda u, p, t: {"v": xp.cos(u.v)},
            callbacks=jk.When(lambda u, p, t: xp.abs(u.v) > 1, {"v": -1}),
            observables={"pair": lambda u, p, t: xp.tanh(u.x[:2])},
        )

    ours, twin = (jk.solve(ring(xp), seed=1) for xp in (jnp, np))
    assert compile_problem(ring(jnp)).dependencies.degrees().max() == 2
    assert ours.events.time == pytest.approx(twin.events.time)
    assert ours["pair"] == pytest.approx(twin["pair"]) and ours["v"] == pytest.approx(twin["v"])


def test_an_unknown_primitive_is_named():
    jump = jk.Jump(lambda u, p, t: jnp.sort(u.x)[-1], {"k": 1})
    with pytest.warns(jk.SlowFunctionWarning, match="primitive `sort`"):
        assert jk.solve(jk.JumpProblem(jump, STATE, (0, 9)), seed=1)["k"][-1] > 1


def test_a_parameter_that_jax_is_given_is_not_compiled_in():
    jump = jk.Jump(lambda u, p, t: jax.lax.exp(p.a) * u.k, {})
    problem = jk.JumpProblem(jump, STATE, (0, 1), {"a": 0.1})
    changed = problem.replace(params={"a": 0.7})
    assert compile_problem(problem) is compile_problem(changed)
    assert rates(changed, STATE, 0.0)[0] == pytest.approx(np.exp(0.7), rel=1e-14)
