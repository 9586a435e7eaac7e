"""The reader of the last release and of the working tree, in CPU seconds, on logs that are costly to read.

python benchmarks/reader.py
"""

import contextlib
import io
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import revisions
from common import print_table


def wide(rows: int = 3000) -> pd.DataFrame:
    """A car's log: 179 columns, most of which hold a dash, a whole number or three decimals."""
    rng = np.random.default_rng(0)
    kinds = (lambda: "-", lambda: rng.integers(0, 9999, rows), lambda: rng.uniform(1, 999, rows).round(3))
    times = pd.date_range("2024-05-06", periods=rows, freq="s").strftime("%d-%b-%Y %H:%M:%S.000")
    return pd.DataFrame({"Device Time": times} | {f"Sensor {k}(%)": kinds[k % 3]() for k in range(178)})


def outages(count: int) -> pd.DataFrame:
    """Twenty rows between each two."""
    rows = np.arange(20 * count)
    return pd.DataFrame({"time": rows + 100 * (rows // 20), "u": rows // 7 % 3, "y": np.sin(rows / 9).round(4)})


def dated(rows: int = 200_000) -> pd.DataFrame:
    times = pd.date_range("2024-05-06", periods=rows, freq="min").strftime("%d/%m/%Y %H:%M")
    return outages(rows // 20).assign(time=times)


def seconds(path: str) -> float:
    """Those of `inspect` for a wide log, and of `read_log` for another, without the imports."""
    import matplotlib.figure  # noqa: F401

    from keras_drgp import cli, read_log

    began = time.process_time()
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        if "inspect" in path:
            assert cli.main(["inspect", path]) == 0
        else:
            read_log(path, "u", "y", resample="auto")
    return time.process_time() - began


def main() -> None:
    logs = {"inspect, 179 columns": wide(), "200,000 dated rows": dated()}
    logs |= {f"{count:,} outages": outages(count) for count in (1000, 4000)}
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, table in logs.items():
            table.to_csv(path := Path(folder, f"{name}.csv"), index=False)
            old, new = (revisions.call(each, seconds, str(path)) for each in (revisions.RELEASE, revisions.TREE))
            rows.append([name, f"{path.stat().st_size / 1e6:.1f}", f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}"])
    print_table(["CPU s", "MB", revisions.RELEASE, revisions.TREE, "ratio"], rows)


if __name__ == "__main__":
    main()
