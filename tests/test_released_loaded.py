"""What release 0.1 saved of a model file still opens. See `released/loaded/write.py`."""

import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

import jumpkit as jk

FOLDER = Path(__file__).parent / "released" / "loaded"
pytestmark = [
    pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds Python 3.11's bytecode"),
    pytest.mark.parametrize("kind", ["net", "xml"]),
]


def test_a_pickled_problem_runs_as_one_loaded_now(kind):
    old = pickle.loads((FOLDER / f"{kind}.pickle").read_bytes())
    new = jk.load(FOLDER / f"model.{kind}", (0, 4))
    change = {"kon": 0.03} if kind == "net" else {"K": 6}
    first, second = (jk.solve(x.replace(params=change), "coevolve", seed=2) for x in (old, new))
    assert len(first.events) and np.array_equal(first.events.jump, second.events.jump)
    for name in (*new.u0, *new.observables):
        np.testing.assert_allclose(first[name], second[name], rtol=1e-9)


def test_a_checkpoint_knows_the_file_when_it_is_loaded_again(kind, tmp_path):
    folder = shutil.copytree(FOLDER / f"checkpoint-{kind}", tmp_path / kind)
    problem = jk.load(FOLDER / f"model.{kind}", (0, 4))
    with pytest.warns(jk.JumpkitWarning, match="newer release"):
        assert len(jk.ensemble(problem, 2, "coevolve", saveat=1, checkpoint=folder)) == 2
