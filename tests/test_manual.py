"""The examples and the manual's snippets, run as written."""

import doctest
import inspect
import json
import re
import runpy
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
from matplotlib import pyplot

import keras_drgp as kd
from keras_drgp.common.backtest import Backtest
from keras_drgp.common.update import Update

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SNIPPETS = {page.name: found for page in PAGES if (found := re.findall(r"```python\n(.*?)```", page.read_text(), re.S))}


@pytest.mark.parametrize("page", SNIPPETS)
def test_snippets_run(page, tmp_path, monkeypatch):
    (tmp_path / "saved_models").symlink_to(ROOT / "saved_models")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(SNIPPETS[page]), names)
    if page == "README.md":
        targets = np.concatenate([y for _, y in names["test"]])
        assert names["result"].score(targets).rmse < 0.2 * names["y_test"].std()
        assert names["sim"].score(names["y_test"]).rmse < 0.15 * names["y_test"].std()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", re.sub(r"(?s)```.*?```", "", page.read_text()))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def gp_lstm_works(found):
    scores, deviation = found["scores"], np.sqrt(found["result"].variance.mean())
    return scores.rmse < 0.3 and scores.coverage > 0.8 and deviation < 2.5 * scores.rmse


@pytest.mark.parametrize(
    ("example", "works"),
    [
        ("narx", lambda found: max(found["rmse"].values()) < 0.4 * found["data"].y_test.std()),
        ("gp_lstm", gp_lstm_works),
        ("deep_gp", lambda found: np.allclose(found["result"].mean[:, 0], [-1, -1, 1, 1], atol=0.2)),
        ("latent_variable", lambda found: found["correlation"] > 0.97 and found["history"].history["rmse"][-1] < 0.1),
    ],
)
def test_the_papers_other_models_learn(example, works):
    assert works(runpy.run_path(str(ROOT / "examples" / f"{example}.py")))


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "examples" / "quickstart.ipynb").read_text())["cells"], {}
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names)
    assert names["result"].score(names["y"][650:]).rmse < 0.3 and names["answer"]["status"].numpy() == 0


def test_the_shipped_model_can_be_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_saved_model.py", str(tmp_path)])
    data = runpy.run_path(str(ROOT / "examples" / "make_saved_model.py"))["data"]
    assert keras.saving.load_model(tmp_path / "tanks-2.keras").simulate(data.u_test).score(data.y_test).rmse < 0.5
    assert all((tmp_path / each / "saved_model.pb").exists() for each in ("tanks/2", "hybrid/1"))


def test_the_building_goes_through_service(real_records):
    found = runpy.run_path(str(ROOT / "examples" / "service.py"))
    assert found["watts"].novelty.max() > 100 and found["sensor"].drift[100:].max() > 1 and found["system"].dt == 3600
    scores, deviations = found["backtest"].scores(), np.sqrt(found["backtest"].variance.mean((0, 2)))
    assert scores["coverage"].min() > 0.7 and np.all(deviations < 3 * scores["rmse"])


def test_the_building_is_watched_through_a_sensors_fault(real_records):
    found = runpy.run_path(str(ROOT / "examples" / "watch.py"))
    results, faulty = found["results"], found["FAULTY"]
    assert all(results[day]["status"] == 3 and not results[day]["updates"] for day in (*faulty, faulty.stop))
    assert all(results[day]["updates"] for day in (*range(found["TRAINED"], faulty[0]), max(results)))
    assert sum(each["rows"] for each in results[faulty.stop + 1]["updates"]) < 36


def public(name, thing):
    if not inspect.ismodule(thing):
        return {name: thing} if callable(thing) else {}
    return {key: x for each in thing.__all__ for key, x in public(f"{name}.{each}", getattr(thing, each)).items()}


PUBLIC = public("kd", kd) | {"Backtest": Backtest, "Update": Update}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_its_arguments_and_its_example_runs(name, fitted, tanks, tmp_path, monkeypatch, request):
    thing = PUBLIC[name]
    text, arguments = (
        inspect.getdoc(thing),
        inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters,
    )
    assert [
        each for each in arguments if f"{each}: " not in text and each not in ("self", "args", "kwargs", "settings")
    ] == []
    assert ">>> " in text and (
        inspect.isclass(thing) or ("Raises:" in text and ("Returns:" in text or name == "kd.export"))
    )
    if thing is kd.datasets.load:
        request.getfixturevalue("real_records")
    monkeypatch.chdir(tmp_path)
    names = {
        "kd": kd,
        "keras": keras,
        "np": np,
        "model": fitted,
        **dict(zip(("u", "y", "u_test", "y_test"), tanks, strict=True)),
    }
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(thing, globs=names):
        assert runner.run(test).failed == 0
    pyplot.close("all")
