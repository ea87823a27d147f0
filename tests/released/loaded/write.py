"""Pickle and checkpoint the model files of this folder. Run it just as `../write.py`."""

import os
import pickle
import shutil
import sys
import types
from pathlib import Path

import cloudpickle

HERE = Path(__file__).resolve().parent
RELEASE = Path(sys.argv[1]).resolve()
sys.path[:0] = [str(RELEASE), str(RELEASE / "plugins")]
sys.dont_write_bytecode = True


def without_folders(code, reduce=cloudpickle.Pickler.dispatch_table[types.CodeType]):
    return reduce(code.replace(co_filename=os.path.basename(code.co_filename)))


def main():
    import jumpkit as jk

    assert jk.__version__ == "0.1.0" and sys.version_info[:2] == (3, 11)
    cloudpickle.Pickler.dispatch_table[types.CodeType] = without_folders
    for kind in ("net", "xml"):
        problem = jk.load(HERE / f"model.{kind}", (0, 4))
        content = pickle.dumps(problem)
        assert not any(os.fsencode(each) in content for each in (HERE, RELEASE, sys.base_prefix))
        (HERE / f"{kind}.pickle").write_bytes(content)
        shutil.rmtree(folder := HERE / f"checkpoint-{kind}", ignore_errors=True)
        jk.ensemble(problem, 2, "coevolve", seed=1, saveat=1, checkpoint=folder)


main()
