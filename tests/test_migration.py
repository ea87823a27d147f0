"""Another library's spelling gets a message with jumpkit's."""

import pytest

import jumpkit as jk


def decay(rate="k", **more):
    return jk.JumpProblem(jk.Jump(rate, {"A": -1}), {"A": 5}, (0, 0.01), {"k": 1.0}, **more)


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: jk.solve(decay(), "gillespie"), "calls it 'direct'"),
        (lambda: jk.ensemble(decay(), 2, "DirectCR"), "calls it 'direct_cr'"),
        (lambda: jk.VariableRateJump(1, {}, urate=2), "`upper`"),
        (lambda: jk.JumpFamily(2, 1, {}, rateinterval=2), "`window`"),
        (lambda: jk.solve(decay(), callback=None), "callbacks="),
        (lambda: jk.ensemble(decay(), 2, callback=None), "callbacks="),
        (lambda: jk.init(decay(), reltol=1e-3), "`rtol`"),
        (lambda: decay(callback=None), "callbacks="),
        (lambda: jk.solve(decay("k*A")), r"p\.k \* u\.A"),
        (lambda: jk.solve(decay(lambda t, u, p: p.k)), r"passes \(u, p, t\)"),
        (lambda: jk.solve(decay(flow=lambda u, t, p: {})), r"passes \(u, p, t\)"),
    ],
)
def test_the_message_has_jumpkits_spelling(attempt, words):
    with pytest.raises(jk.ModelError, match=words):
        attempt()


def test_a_result_says_how_to_read_it():
    for result in (jk.solve(decay()), jk.ensemble(decay(), 2)):
        with pytest.raises(AttributeError, match=r'sol\["A"\]'):
            _ = result.u
