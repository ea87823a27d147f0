"""Kernels mean the same in Python, under jumpkit's own translation, and under Numba."""

import importlib.util
import itertools
import math
import os
import subprocess
import sys

import numpy as np
import pytest

from jumpkit._native import cache
from jumpkit._native.kernels import module
from jumpkit._native.kernels.values import Unsupported
from jumpkit._native.llvm import Library
from jumpkit.plugin import Flags, Floats, Indices, Struct, compiled, kernel

SQUARES = np.arange(5.0) ** 2
STEPS = (0.5, 1.5, -2.0)


class Box(Struct):
    numbers: Floats
    narrow: Indices
    flags: Flags
    count: int = 3

    @kernel
    def __len__(self):
        return self.count

    @kernel
    def scaled(self, k, by=2.0):
        return self.numbers[k] * by, k


def box():
    return Box(numbers=[1.5, -2.0, 4.0, 8.0], narrow=[3, -1, 2], flags=[True, False, True])


def division(box, n, x):
    return n // 3 + 10 * (n % -3) + 100 * (7 // (n or 1)) + x % -1.5 + n / 4 + divmod(n, 4)[1]


def widening(box, n, x):
    total, before = 0, 0
    for k in range(n, -3, -2):
        total += before
        before = k * x
    return total


def retyping(box, n, x):
    k = x / 2
    half = k
    k = abs(n) % 4
    if n > 0:
        extra = 1
    elif n < 0:
        extra = x
    else:
        extra = True
    return box.numbers[k] + half + extra


def logic(box, n, x):
    chained = -1 < n <= 2 != x
    return chained + 2 * (n and x) + 4 * (not x or n) + (n if x > 0 else x) + (chained ^ (n > 0))


def extremes(box, n, x):
    return max(1.5, math.nan, x) + 10 * min(n, x, 1) + math.isnan(min(math.nan, x))


def powers(box, n, x):
    return x**3 + n**2 + 2.0**n + abs(x) ** 0.5 + (n << 3) + (n >> 1) + math.floor(x) + int(x)


def loops(box, n, x):
    total = 0.0
    for number in box.numbers[1 : abs(n) + 2]:
        if number < 0:
            continue
        total += number
        if total > 5:
            break
    else:
        total -= 100
    while True:
        n += 1
        if n > 4:
            return total + n


def sequences(box, n, x):
    total = SQUARES[n % 10 - 5] + STEPS[n % 3] + STEPS[-1] + len(box) + len(STEPS)
    for array in (box.numbers, box.numbers[2:]):
        total += array[0] * array.size
    value, k = box.scaled(1, by=x)
    k, value = value, k
    return total + k - value + box.scaled(*(2,))[0]


def stores(box, n, x):
    box.narrow[0] -= n
    box.flags[1] = n > 0
    box.numbers[0], box.count = n, n + 1
    box.numbers[0] *= x
    return box.narrow[0] * box.narrow[1] + box.flags[1] + box.numbers[0] + box.count


def words(box, n, x):
    word = np.uint64(n + 9) << np.uint64(59)
    return float(word) + float(word >> np.uint64(62)) + (word > np.uint64(1 << 62)) * 2.0**60


CASES = [division, widening, retyping, logic, extremes, powers, loops, sequences, stores, words]


@pytest.mark.parametrize("function", CASES)
def test_a_kernel_means_what_python_and_numba_mean(function):
    arguments = (Box, int, float)
    ours = cache.Compiled(Library(module.build(function, arguments)), arguments)
    code, _ = cache._build(function, arguments, check_indices=True)
    numbas = cache.Compiled(Library(code), arguments)
    for n, x in itertools.product([-7, -3, -1, 0, 1, 2, 6], [-2.25, -1.5, 0.0, 0.75, 3.0]):
        assert ours(box(), n, x) == numbas(box(), n, x)
        assert ours(box(), n, x) == pytest.approx(function(box(), n, x), rel=1e-14)


def test_dividing_by_zero_does_not_stop_the_process():
    def divide(a, b):
        return a // b + a % b

    assert compiled(divide, int, int)(5, 0) == compiled(divide, int, int)(-(2**63), -1) == 0


def test_what_is_not_translated_is_left_to_numba():
    def with_a_list(n):
        return float(sum([k * k for k in range(n)]))

    with pytest.raises(Unsupported):
        module.build(with_a_list, (int,))
    assert compiled(with_a_list, int)(4) == 14


def test_a_file_that_was_edited_after_its_import_is_not_believed(tmp_path):
    path = tmp_path / "edited.py"
    path.write_text("def answer(x):\n    return x + 41.0\n")
    spec = importlib.util.spec_from_file_location("edited", path)
    spec.loader.exec_module(edited := importlib.util.module_from_spec(spec))
    path.write_text("def answer(x):\n    return x + 14.0\n")
    assert compiled(edited.answer, float)(1.0) == 42


def test_the_engine_runs_under_numba_with_its_indices_checked():
    code = """if True:
        import numpy as np, jumpkit as jk
        inputs = jk.JumpFamily(40, lambda i, u, p, t: 1 + u.v[i], {"v": 0.3})
        spikes = jk.When(lambda i, u, p, t: u.v[i] > 1, {"v": -1}, size=40)
        leak = lambda u, p, t: {"v": -u.v}
        problem = jk.JumpProblem(inputs, {"v": np.zeros(40)}, (0, 5), flow=leak, callbacks=spikes)
        solution = jk.solve(problem, "closed_form", seed=1, saveat=1)
        assert solution.stats.events > 200 and solution["v"].max() <= 1
    """
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"JUMPKIT_DEBUG": "1"}, check=True
    )
