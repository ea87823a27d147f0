"""Published cases with known results. They skip when their files are absent."""

import re

import libsbml
import numpy as np
import pandas as pd

import jumpkit as jk


def differences(file):
    """The quantities of a case of the SBML Test Suite that stray from its expected results."""
    lines = file.with_name(f"{file.name[:5]}-settings.txt").read_text().splitlines()
    settings = {k: v.replace(",", " ").split() for k, _, v in (x.partition(":") for x in lines)}
    times, *columns = pd.read_csv(file.with_name(f"{file.name[:5]}-results.csv")).to_numpy(float).T
    problem = jk.load(file, (times[0], times[-1]), as_flow=True)
    path, document = jk.solve(problem, saveat=times, seed=1), libsbml.readSBML(str(file))
    rtol, atol = (float(settings[key][0]) for key in ("relative", "absolute"))

    def stored(name):
        return problem.params[name] if name in problem.params else path[name]

    for name, expected in zip(settings["variables"], columns, strict=True):
        species = name in settings["concentration"] and document.getModel().getSpecies(name)
        found = stored(name) / (stored(species.getCompartment()) if species else 1)
        if not np.allclose(found, expected, rtol, atol):
            yield f"{file.name}: {name}"


def test_the_rate_equations_match_the_sbml_test_suite(shared):
    files, refused = sorted(shared("real/semantic").glob("*.xml")), 0
    for file in files:
        try:
            assert not list(differences(file))
        except jk.ModelError as error:
            refused += 1
            if not re.search("algebraic rules|'delay'", str(error)):
                raise
    assert 5 * refused < len(files)
