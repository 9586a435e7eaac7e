"""Fourteen records for development, on whose test parts the defaults may be chosen. docs/records.md credits them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_drgp.datasets.sources import File, find, published

Parts = Sequence[Any]  # the training inputs and outputs, and then the test's

_DAISY = "robotsorcerer/FARNN", "3dac80fd71d3c60a7372cedcf5d51b89ba32b2f4"
_SYSIDENTPY = "wilsonrljr/sysidentpy-data", "72715362eadcf860fdbd77d88b5d7e92b6143a83"


def _table(file: File, **options: Any) -> Any:
    import pandas as pd

    return pd.read_csv(find(file), **options)


def _matlab(file: File) -> Any:
    from scipy.io import loadmat

    return loadmat(find(file), simplify_cells=True)


def _split(u: Any, y: Any, train: int | None = None) -> Parts:
    """Split a record, by default with the first 70% for training."""
    at = train or round(0.7 * len(u))
    return u[:at], y[:at], u[at:], y[at:]


def _daisy(name: str, inputs: Any, outputs: Any, train: int | None = None) -> Parts:
    columns = _matlab(published(*_DAISY, "data/future.tar.gz", f"{name}.mat"))[name]
    return _split(columns[:, inputs], columns[:, outputs], train)


def _debutanizer() -> Parts:
    source = "AnkurP771/Debutanizer-Data-Analysis", "4388d7cf8575ff93e22131df2915d7f6961c8ad7"
    table = np.loadtxt(find(published(*source, "debutanizer_data.txt")))
    return _split(table[:, :7], table[:, 7:])


def _two_tanks() -> Parts:
    source = "zhenwendai/RGP", "be679607d3457a1038a2fe39b36b816ea380ea39"
    variables = _matlab(published(*source, "datasets/system_identification/tank.mat"))
    return _split(variables["u"], variables["y"].T)


def _heated_building() -> Parts:
    source = "czagoni/darkgreybox", "280a7cd5849ad1c109c7aca8b68c52f09f1ca3f3"
    table = _table(published(*source, "docs/tutorials/data/demo_data.csv"))
    return _split(table[["Ph", "Ta"]], table[["Ti"]])


def _hoop_motor() -> Parts:
    source = "helonayala/sysid", "3802c648c330b802ef18a8cae1dd55a4910978e1"
    runs = (_matlab(published(*source, f"data/ball_and_hoop/{kind}StepSequence.mat")) for kind in ("random", "fixed"))
    return [run[name] for run in runs for name in "uy"]


def _motor_generator() -> Parts:
    """Load every 100th sample after the start-up."""
    files = (published(*_SYSIDENTPY, f"datasets/generator/{name}_cc.csv") for name in "xy")
    u, y = (np.loadtxt(find(file))[10_000::100] for file in files)
    return _split(u, y)


def _buck_converter() -> Parts:
    runs = (_table(published(*_SYSIDENTPY, f"datasets/buck/buck_{part}.csv")) for part in ("id", "valid"))
    return [run[name] for run in runs for name in ("input", "y")]


def _soft_arm() -> Parts:
    """Load two runs in which the second of the three actuators is off."""
    source = "ramvasudevan/soft-robot-koopman", "4b989a2168d8c203fe8038233bc4347bd241177d"
    runs = _matlab(published(*source, "datafiles/softrobot_train-13_val-4.mat"))
    return [x for run in (runs["train"][6], runs["val"][1]) for x in (run["u"][:, [0, 2]], run["y"])]


def _tanker() -> Parts:
    """Load two zigzags, as means of five samples."""
    repository = "martinlarsalbert/System-identification-of-Vessel-Manoeuvring-Models"
    parts = []
    for angle in (35, 20):
        path = f"data/01_raw/kvlcc2_hsva/raw_data/HSVA_CPMC_KVLCC2_Z_{angle}_05.dat"
        file = published(repository, "4b7ce53f0cc8ac159126fdda7d45e30c540be2d8", path)
        rows = np.loadtxt(find(file), skiprows=4, encoding="latin1")
        means = rows[: len(rows) - len(rows) % 5].reshape(-1, 5, rows.shape[1]).mean(1)
        parts += [means[:, 8], means[:, 4:7]]
    return parts


def _race_car() -> Parts:
    source = "tonegas/nnodely-applications", "4f0b63f86ff1ab8bbe1a0f8b0c1aa655af009ed7"
    folder = "vehicle/vehicle_lateral_dynamics_estimation/telemetries"
    names = "training/telemetry_train_1", "test/telemetry_test_0"
    runs = (_table(published(*source, f"{folder}/{name}.csv")) for name in names)
    return [x for run in runs for x in (run[["handwheelAngle", "vxCG"]], run[["yawRate", "ayCG"]])]


def _well_karst() -> Parts:
    """Load daily values, with the few missing days interpolated. The test part begins in 2017."""
    source = "gwmodeling/challenge", "4b1439d5267e8d0c77ae719648b8bfa18199b082"
    heads, weather = (
        _table(published(*source, f"data/Germany/{name}.csv"), index_col=0, parse_dates=True)
        for name in ("heads_full", "input_data")
    )
    y = heads["head"].asfreq("D").interpolate()
    return _split(weather.reindex(y.index)[["rr", "et", "tg"]].interpolate(), y, int(np.sum(y.index.year < 2017)))


def _snow_river() -> Parts:
    source = "kratzert/RRMPG", "7de78c25acc1c255d2acaf739d65e9ce7bbd60c3"
    table = _table(published(*source, "rrmpg/data/data/camels/01031500_05_model_output.txt"), sep=r"\s+")
    return _split(table[["PRCP", "TAIR", "PET"]], table[["OBS_RUN"]])


# How each is read, and the measured samples at the start of its test part that may set the state.
RECORDS: dict[str, tuple[Callable[[], Parts], int]] = {
    "heat_exchanger": (lambda: _daisy("exchanger", 1, 2, 3000), 50),
    "heated_plate": (lambda: _daisy("heating", 1, 2), 0),
    "steel_frame": (lambda: _daisy("flexibleStructure", [0, 1], [2, 11, 20]), 0),
    "debutanizer": (_debutanizer, 0),
    "two_tanks": (_two_tanks, 0),
    "heated_building": (_heated_building, 0),
    "hoop_motor": (_hoop_motor, 10),
    "motor_generator": (_motor_generator, 0),
    "buck_converter": (_buck_converter, 0),
    "soft_arm": (_soft_arm, 50),
    "tanker": (_tanker, 20),
    "race_car": (_race_car, 20),
    "well_karst": (_well_karst, 0),
    "snow_river": (_snow_river, 0),
}
