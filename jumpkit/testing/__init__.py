"""The conformance suite: small problems with exact answers, for any aggregator.

@pytest.mark.parametrize("case", jumpkit.testing.CASES)
def test_conforms(case):
    assert jumpkit.testing.check(case, MyAggregator())
"""

from jumpkit.testing import _constant_cases, _varying_cases  # noqa: F401  (they fill `CASES`)
from jumpkit.testing._statistics import assert_law, assert_mean, assert_same_law, master_equation
from jumpkit.testing._suite import CASES, VARYING_CASES, check, conform

__all__ = [
    "CASES",
    "VARYING_CASES",
    "assert_law",
    "assert_mean",
    "assert_same_law",
    "check",
    "conform",
    "master_equation",
]
