import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, stats
from scipy.integrate import solve_ivp

import jumpkit as jk
from jumpkit.testing import assert_law, assert_mean

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.stem)
def test_example_prints_or_plots(path, tmp_path, capsys, monkeypatch):
    if "import blackjax" in path.read_text():
        pytest.importorskip("blackjax")
    monkeypatch.setattr("sys.argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.glob("*.png"))


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_page_runs_and_its_links_lead_somewhere(page):
    text, namespace = page.read_text(), {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, page.name, "exec"), namespace)
    links = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+)[^)]*\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_listings_have_the_right_means():
    models = example("paper_listings")
    assert_law(
        jk.ensemble(models["poisson"], 2000, "direct", seed=1)["u"][:, -1, 0], stats.poisson(50)
    )
    counts = jk.ensemble(models["hawkes"], 2000, "coevolve", seed=1)["u"][:, -1, 0]
    assert_mean(counts, 200 / 3 - 0.25 * 0.5 / 1.5**2)


@pytest.mark.parametrize("form", ["recursive", "brute_force"])
def test_the_ten_node_network_has_the_right_means(form):
    model = example("hawkes_by_hand")
    neighbours = model["NEIGHBOURS"]
    alpha = 0.1 * np.array([[j in row for j in range(10)] for row in neighbours])
    moments = np.zeros((21, 21))  # Of the excitations, the counts, and 1.
    moments[:10, :10], moments[:10, 20] = alpha - 2 * np.eye(10), 0.5 * alpha.sum(axis=1)
    moments[10:20, :10], moments[10:20, 20] = np.eye(10), 0.5
    problem = model[form](neighbours, model["PARAMS"], (0, 50))
    counts = jk.ensemble(problem, 2000, "coevolve", seed=1, saveat=[50])["N"][:, 0]
    for node, mean in enumerate(linalg.expm(50 * moments)[10:20, 20]):
        assert_mean(counts[:, node], mean)


def test_the_membrane_passes_time_rescaling_against_scipy():
    model = example("morris_lecar")
    problem = model["problem"].replace(tspan=(0, 3000))
    sol = jk.solve(problem, "coevolve", seed=2)
    p, times = type("P", (), dict(problem.params)), np.append(0, sol.events.time)
    voltage, rescaled = -50.0, []
    for start, end, n in zip(times, times[1:], sol(times)["open"], strict=False):

        def slope(t, y, n=n):
            u = type("U", (), {"v": y[0], "open": n, "closed": 40 - n})
            total = model["gating"](1)(u, p, t) * u.closed + model["gating"](-1)(u, p, t) * n
            return model["membrane"](u, p, t)["v"], total

        voltage, hazard = solve_ivp(slope, (start, end), (voltage, 0), rtol=1e-9, atol=1e-9).y[
            :, -1
        ]
        rescaled.append(hazard)
    assert voltage == pytest.approx(sol(times[-1])["v"], abs=1e-2)
    assert_law(rescaled, stats.expon())
