"""Real kills, and real workers."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

WORKER = Path(__file__).with_name("worker.py")
LAUNCHER = Path(__file__).parents[2] / "examples" / "two_workers.sh"


def stages(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("stage-*.npz")}


def test_a_killed_fit_resumes_to_the_same_model_and_others_are_refused(fitted, tanks, small, tmp_path):
    assert subprocess.run([sys.executable, WORKER, tmp_path, "one", "2"], timeout=300).returncode == -signal.SIGKILL
    folder, model = tmp_path / "checkpoint", small()
    kept = stages(folder)
    assert len(kept) == 4  # two rounds of two starts
    truncated = folder / kept.popitem()[0]
    truncated.write_bytes(truncated.read_bytes()[:100])
    model.fit(tanks.u_train, tanks.y_train, checkpoint=folder, verbose=0)
    assert kept.items() < stages(folder).items()
    np.testing.assert_array_equal(model.simulate(tanks.u_test).mean, fitted.simulate(tanks.u_test).mean)
    with pytest.raises(ValueError, match="other training data"):
        small().fit(tanks.u_train, tanks.y_train + 1, checkpoint=folder)
    with pytest.raises(ValueError, match="horizon=4, not 5"):
        small(horizon=5).fit(tanks.u_train, tanks.y_train, checkpoint=folder)


def test_two_devices(python):
    """In a process of their own, since a second CPU device turns off the executor that users get."""
    assert "4 passed" in python(
        "-m", "pytest", "-p", "no:xdist", "-p", "no:cacheprovider", WORKER.with_name("two_devices.py")
    )


@pytest.fixture
def launch():
    if not shutil.which("ip") or subprocess.run(["unshare", "-rn", "true"]).returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "Workers need `unshare -rn` and `ip` to stay on loopback."
        )
    return lambda *command: subprocess.run(["bash", LAUNCHER, *command], capture_output=True, text=True, timeout=400)


def test_two_workers_agree_with_one_process_after_one_of_them_died(fitted, tanks, small, tmp_path, launch):
    command = f"exec '{sys.executable}' '{WORKER}' '{tmp_path}' worker$WORKER"
    assert launch("bash", "-c", command + " $((WORKER ? 2 : 99))").returncode
    kept = stages(tmp_path / "checkpoint")
    done = launch("bash", "-c", command)
    assert done.returncode == 0, done.stderr[-3000:]
    assert len(kept) == 4 and kept.items() < stages(tmp_path / "checkpoint").items()
    first, second = (np.load(tmp_path / f"worker{index}.npz") for index in range(2))
    np.testing.assert_allclose(first["together"], first["alone"], rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(first["mean"], second["mean"])
    np.testing.assert_allclose(first["mean"], fitted.simulate(tanks.u_test).mean, atol=0.01)

    np.testing.assert_array_equal(first["state_space"], second["state_space"])
    for path in (folder := tmp_path / "state-space").glob("stage-final-*"):
        path.unlink()
    kept, model = stages(folder), small(family="state_space", latent_width=2)
    model.fit(tanks.u_train, tanks.y_train, checkpoint=folder, verbose=0)
    assert kept and kept.items() < stages(folder).items()
    np.testing.assert_allclose(model.simulate(tanks.u_test).mean, first["state_space"], atol=1e-6)


def test_the_distributed_example_runs(launch):
    done = launch(sys.executable, LAUNCHER.with_name("distributed.py"))
    scores = re.findall(r"Scores\(.*?\)", done.stdout)  # the workers share a stream, so their lines can run together
    assert len(scores) == 2 and scores[0] == scores[1], done.stderr[-3000:]
    assert float(re.search(r"rmse=([^,]+)", scores[0])[1]) < 0.5  # the level's deviation is 2.5
