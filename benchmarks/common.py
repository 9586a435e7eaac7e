"""What the benchmarks share: the paper's settings, and result files that a stopped run goes on with."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

RESULTS = Path(__file__).parent / "results"
FITTED = Path(__file__).parent / "fitted"
# Hidden layers, horizon and features, as the paper sets them for each record.
SIZES = {
    "drive": (2, 10, 100),
    "dryer": (1, 10, 100),
    "ballbeam": (1, 10, 100),
    "actuator": (2, 10, 100),
    "damper": (2, 10, 125),
    "power_load": (1, 12, 125),
    "emission": (1, 10, 125),
}
LARGEST = ("power_load", "emission")


def unit(record: str, y_train) -> float:
    """What a record's RMSE is divided by. The paper gives Power Load's in standard deviations."""
    return float(y_train.std(ddof=1)) if record == "power_load" else 1.0


def peak_gb() -> float:
    """This process's peak memory, on Linux. `getrusage` would count that of the process that started it."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 2**20


def fitted_path(problem: str, seed: int = 0) -> Path:
    """Where development.py keeps the default fit to a problem."""
    return FITTED / f"{problem.replace('/', '-')}-{seed}.keras"


class Results:
    """One line of JSON for each finished run. Several processes may add to the same file."""

    def __init__(self, name: str, folder: Path = RESULTS) -> None:
        self.path = folder / f"{name}.jsonl"

    def rows(self, **where) -> list[dict]:
        """The finished runs whose fields match."""
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        rows = [json.loads(line) for line in lines if line.endswith("}")]
        return [row for row in rows if all(row.get(name) == value for name, value in where.items())]

    def once(self, run, **key) -> None:
        """Add the fields that `run(**key)` returns, unless that run is there already."""
        if self.rows(**key):
            return
        figures = {n: float(f"{v:.6g}") if isinstance(v, float) else v for n, v in run(**key).items()}
        line = json.dumps(key | figures)
        print(line, flush=True)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(line + "\n")


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """A Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print()


def ask_peers(task: str, **arrays) -> dict:
    """Run a function of peers.py in the peers' own environment."""
    python = os.environ.get("PEERS_PYTHON", str(Path(__file__).parents[1] / ".venv-peers" / "bin" / "python"))
    if not Path(python).exists():
        raise SystemExit(f"There is no {python}. Run `make peers`, or set PEERS_PYTHON to a Python that has the peers.")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", **arrays)
        script = Path(__file__).with_name("peers.py")
        subprocess.run([python, "-W", "ignore", script, task, f"{folder}/in.npz", f"{folder}/out.npz"], check=True)
        return dict(np.load(f"{folder}/out.npz"))


def cpu_seconds() -> float:
    """The processor time of this process and of its finished children."""
    return sum(os.times()[:4])
