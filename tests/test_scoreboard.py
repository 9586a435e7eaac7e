"""The scoreboard's rule: no record may slip, and no committed RMSE ever rises."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def scoreboard(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("scoreboard")


def runs(**errors):
    return {name: [{"rmse": x, "nlpd": 0.0, "coverage": 0.9} for x in own] for name, own in errors.items()}


def test_it_fails_on_a_slip_and_records_only_gains(scoreboard, monkeypatch, tmp_path):
    committed = scoreboard.board(runs(tanks=[1, 1, 1], servo=[1, 1, 1], pipe=[1, 1, 1]))
    (path := tmp_path / "board.json").write_text(json.dumps(committed))
    now = runs(tanks=[0.5, 0.8, 9], servo=[1.2, 1.2, 1.2], pipe=[1, 1.25, 1.3], valve=[2, 2, 2])
    monkeypatch.setattr(scoreboard, "COMMITTED", path)
    monkeypatch.setattr(scoreboard.development, "runs", lambda *_: now)
    monkeypatch.setattr("sys.argv", ["scoreboard.py", "--record", "--problems", *now])
    with pytest.raises(SystemExit, match=r"on: pipe\.$"):
        scoreboard.main()
    recorded = {name: own["rmse"] for name, own in json.loads(path.read_text()).items()}
    assert recorded == {"tanks": 0.8, "servo": 1, "pipe": 1, "valve": 2}


def test_a_failed_run_is_a_slip_and_a_missing_seed_is_no_result(scoreboard):
    now = scoreboard.board(runs(tanks=[1, np.nan, 1], servo=[1, 1]))
    assert list(now) == scoreboard.slipped(now, scoreboard.board(runs(tanks=[1, 1, 1]))) == ["tanks"]
