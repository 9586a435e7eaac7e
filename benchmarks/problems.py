"""The problems that recipes are scored on. Only `RECORDS` holds samples of a benchmark record's test part."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal


class Problem(NamedTuple):
    """Training and test arrays. The first `window` test samples set the state; with none, the test follows on."""

    u_train: np.ndarray
    y_train: np.ndarray
    u_test: np.ndarray
    y_test: np.ndarray
    window: int = 0


def _split(u: np.ndarray, y: np.ndarray, at: int) -> Problem:
    u, y = u.reshape(len(u), -1), y.reshape(len(y), -1)
    return Problem(u[:at], y[:at], u[at:], y[at:])


def inside(record: str, at: int, stop: int | None = None, first: int = 0, step: int = 1):
    """Rows `first` to `at` of a record's training part to train on, and from there to `stop` to test on."""

    def make() -> Problem:
        from keras_drgp import datasets

        u, y = (x[first:stop:step] for x in datasets.load(record)[:2])
        return _split(u, y, (at - first) // step)

    return make


def backwards(record: str, at: int):
    """The end of a record's training part to train on, and its first `at` rows to test on."""

    def make() -> Problem:
        from keras_drgp import datasets

        u, y = datasets.load(record)[:2]
        return Problem(u[at:], y[at:], u[:at], y[:at], 20)

    return make


def quiet(record: str, at: int, stop: int):
    """As `inside`, but the training outputs are missing around their peaks, so that the test extrapolates."""

    def make() -> Problem:
        whole = inside(record, at, stop)()
        loud = np.abs(whole.y_train - whole.y_train.mean()) > 2 * whole.y_train.std()
        return whole._replace(y_train=np.where(ndimage.maximum_filter1d(loud, 21, 0), np.nan, whole.y_train))

    return make


def whole(record: str):
    """A record with its own split."""

    def make() -> Problem:
        from keras_drgp import datasets

        return Problem(*datasets.load(record), datasets.WINDOWS[record])

    return make


def drive(number: int):
    """One of the two experiments on the Drive rig that the paper does not use."""

    def make() -> Problem:
        from keras_drgp import datasets

        file = datasets.sources.PAPER["drive"].train[0]
        return _split(*(datasets._columns(file, (f"{name}{number}",)) for name in "uz"), 250)

    return make


def shipped(system: str, train: int, seed: int = 7):
    """One of `kd.datasets.SIMULATED`, under a seed that no published figure uses."""

    def make() -> Problem:
        from keras_drgp import datasets

        return Problem(*datasets.simulated(system, train, 500, seed=seed))

    return make


def _levels(rng: np.random.Generator, length: int, shortest: int, longest: int) -> np.ndarray:
    return np.repeat(rng.uniform(-1, 1, length), rng.integers(shortest, longest + 1, length))[:length]


def _lag(x: np.ndarray, time_constant: float) -> np.ndarray:
    pole = np.exp(-1 / time_constant)
    return signal.lfilter([0, 1 - pole], [1, -pole], x, axis=0)


def slow(rng):
    """A furnace whose time constant is a fifth of the log, starting cold."""
    u = 1 + _levels(rng, 900, 40, 120)
    return u, _lag(_lag(u - 0.08 * u**2, 110), 15) + 0.01 * rng.normal(size=900), 600


def oversampled(rng):
    """A resonance with a period of 150 samples behind a soft limit."""
    u = _levels(rng, 4500, 40, 200)
    b, a = signal.bilinear([0.042**2], [1, 2 * 0.25 * 0.042, 0.042**2])
    return u, signal.lfilter(b, a, np.tanh(1.5 * u)) + 0.01 * rng.normal(size=4500), 3000


def delayed(rng):
    """A dead time of 35 samples, far past the horizon."""
    u = _levels(rng, 1300, 4, 30)
    return u, _lag(np.r_[np.zeros(35), u[:-35] + 0.2 * u[:-35] ** 2], 8) + 0.03 * rng.normal(size=1300), 800


def nearly_linear(rng):
    """A fourth-order plant with a slight bend."""
    u = _levels(rng, 1100, 1, 6)
    x = signal.lfilter(*signal.cheby1(4, 3, 0.2), u)
    return u, x + 0.03 * x**2 + 0.01 * rng.normal(size=1100), 600


def closed_loop(rng):
    """A plant with a slow pole, pushed by disturbances and logged under PI control."""
    reference, push = _levels(rng, 1300, 20, 60), 0.03 * rng.normal(size=1300)
    u, y, x, total = np.zeros(1300), np.zeros(1300), np.zeros(2), 0.0
    for t in range(1300):
        y[t] = x[1] + 0.02 * rng.normal()
        total += reference[t] - y[t]
        u[t] = 1.5 * (reference[t] - y[t]) + 0.08 * total
        x = np.array([0.7 * x[0] + 0.3 * np.tanh(u[t] / 2) * 2 + push[t], 0.95 * x[1] + 0.08 * x[0]])
    return u, y, 800


def integrating(rng):
    """A level that integrates the difference of two flows."""
    u = np.stack([_levels(rng, 1000, 5, 30) for _ in range(2)], 1)
    return u, 0.05 * np.cumsum(_lag(u[:, 0], 4) - 0.7 * u[:, 1]) + 0.05 * rng.normal(size=1000), 600


def many_channels(rng):
    """Six inputs, one of them without effect, and four outputs of a fifth-order plant."""
    u = np.stack([_levels(rng, 1500, 3, 25) for _ in range(6)], 1)
    drives = np.tanh(u[:, :5] @ rng.normal(size=(5, 5)) / 3)
    x = np.stack([_lag(each, time) for each, time in zip(drives.T, (2, 4, 8, 15, 30), strict=True)], 1)
    return u, x @ rng.normal(size=(5, 4)) + 0.03 * rng.normal(size=(1500, 4)), 1000


def drifting(rng):
    """A saturating plant whose sensor drifts."""
    u = _levels(rng, 1200, 3, 15)
    drift = 1.2 * _lag(rng.normal(size=1200), 60)
    return u, np.tanh(2 * _lag(_lag(u, 3), 2)) + drift + 0.03 * rng.normal(size=1200), 700


def balanced(rng):
    """A double integrator that an operator keeps in bounds, with a bias that wanders."""
    target, bias = _lag(_levels(rng, 1000, 30, 90), 10), 0.25 * _lag(rng.normal(size=1000), 100)
    u, y, speed, shake = np.zeros(1000), np.zeros(1000), 0.0, 1.5 * _lag(_lag(rng.normal(size=1000), 4), 4)
    for t in range(1, 1000):
        u[t] = 0.75 * u[t - 1] + 0.25 * (0.6 * (target[t] - y[t - 1]) - 12 * speed + shake[t])
        speed = 0.995 * speed + 0.004 * (u[t - 1] + bias[t])
        y[t] = y[t - 1] + speed
    return u, y + 0.01 * rng.normal(size=1000), 500


def warming(rng):
    """A fast plant in a housing that is still warming up."""
    u = np.sign(_levels(rng, 1000, 2, 12))
    warmth = -0.3 * np.exp(-np.arange(1000) / 150) + 0.1 * _lag(u, 150) + 0.3 * _lag(rng.normal(size=1000), 20)
    return u, _lag(_lag(np.r_[0, 0, u[:-2]], 4), 2) + warmth + 0.02 * rng.normal(size=1000), 500


def lone_manoeuvre(rng):
    """A resonance that is stiffer and pushed harder one way. In training it goes that way once, halfway through."""
    u = -0.2 - 0.6 * np.abs(_levels(rng, 1000, 25, 60))
    for first, size in ((232, 1.0), (600, 0.9), (850, 1.0)):
        u[first : first + 40] = size
    u, y, speed = _lag(u, 3), np.zeros(1000), 0.0
    for t in range(1, 1000):
        opening = max(u[t - 1], 0)
        force = 0.5 * np.tanh(2 * u[t - 1]) + 1.5 * opening**2
        speed += 0.07 * (force - y[t - 1]) - (0.04 + 0.4 * opening) * speed
        y[t] = y[t - 1] + speed
    return u, y + 0.02 * rng.normal(size=1000), 500


def repeating(rng):
    """A slide with dry friction, whose controller follows one cycle over and over. In the test it is also kicked."""
    cycle = np.cumsum(_lag(np.repeat([0.4, 1, 0, 0.7, 0, -1, -0.3, 0, -0.8, 0], 60), 4))
    target, kicks = np.tile(cycle, 8) / 100, np.where(np.arange(4800) % 170 < 8, 0.6, 0) * (np.arange(4800) > 2400)
    u, y, speed = np.zeros(4800), np.zeros(4800), 0.0
    for t in range(1, 4800):
        u[t] = 12 * (target[t] - y[t - 1]) - 60 * speed + kicks[t] * (-1) ** (t // 170) + 0.004 * rng.normal()
        speed += 0.001 * (u[t - 1] - 40 * speed - 0.15 * np.tanh(speed / 5e-4) + 0.02)
        y[t] = y[t - 1] + speed
    return u, y + 2e-4 * rng.normal(size=4800), 2400


def _rooms(u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The temperatures of two rooms that warm each other."""
    rooms, x = np.zeros(u.shape), np.zeros(2)
    for t, draught in enumerate(_lag(rng.normal(size=u.shape), 10)):
        rooms[t] = x = x + 0.008 * (u[t] * [1, 0.6] - x - 0.15 * x**2 + 0.4 * (x[::-1] - x) + 0.15 * draught)
    return _lag(rooms, 15) + 0.002 * rng.normal(size=u.shape)


def few_steps(rng):
    """Two rooms, logged for three time constants in which each heater is switched twice."""
    first = np.repeat([0, 1, 0.1, 0.8, 0.3], [15, 170, 190, 120, 105])
    u = np.c_[first, np.repeat([0, 0.6, 0.9, 0.2], [90, 190, 190, 130])]
    return u, _rooms(u, rng), 420


def late_step(rng):
    """The same rooms. The second heater's only large step comes so late that its response is in the last fifth."""
    first = np.repeat([0, 1, 0.1, 0.8, 0.3], [15, 170, 190, 120, 105])
    u = np.c_[first, np.repeat([0, 0.3, 1, 0.1], [90, 220, 160, 130])]
    return u, _rooms(u, rng), 420


def early_output(rng):
    """An engine under sweeps of five inputs, with rare high peaks, whose output is logged four samples too early."""
    speed = 0.06 + 0.14 * np.abs(np.sin(np.pi * np.arange(4000) / 2800))  # in radians a sample, and fastest in the test
    u = np.sin(np.cumsum(speed)[:, None] * [1, 0.77, 1.31, 0.59, 1.13] + rng.uniform(0, 7, 5))
    u += 0.8 * _lag(rng.normal(size=u.shape), 4)
    made = np.exp(0.7 * u[:, 0] + 0.3 * u[:, 1] - 0.4 * u[:, 2] + 0.3 * u[:, 0] * u[:, 3] + 0.2 * u[:, 4])
    return u[:-4], _lag(made, 1)[4:] + 0.03 * rng.normal(size=3996), 3000


def realigned(problem, samples: int):
    """A problem whose test follows on, with its output put so many samples later."""

    def make() -> Problem:
        u, y, u_test, y_test, _ = problem()
        return _split(np.r_[u, u_test][samples:], np.r_[y, y_test][:-samples], len(u) - samples)

    return make


def plant(function, seed: int = 11):
    """A simulated plant's problem."""
    return lambda: _split(*function(np.random.default_rng(seed)))


SYSTEMS = ("tanks", "servo", "spring", "pipe", "valve", "oven")
PLANTS = (slow, delayed, nearly_linear, closed_loop, integrating, drifting, balanced, warming)
PLANTS += (lone_manoeuvre, repeating, few_steps)
MAIN = {
    "drive-2": drive(2),
    "drive-3": drive(3),
    "dryer": inside("dryer", 350),
    "ballbeam": inside("ballbeam", 350),
    "actuator": inside("actuator", 380),
    "actuator-backwards": backwards("actuator", 150),
    "damper": inside("damper", 1400),
    "power_load": inside("power_load", 2500, 4000),
    "power_load-season": inside("power_load", 6539, first=4139),  # slow modes fit it, and run off in the next one
    "emission": inside("emission", 3000, 4500),
    "tclab": inside("tclab", 320),
    "fulda": inside("fulda", 1826),
    "drone": inside("drone", 3500, 6000),
    "emps": inside("emps", 16_000, step=4),
    "silverbox": inside("silverbox", 3000, 5000),
    "silverbox-peaks": quiet("silverbox", 5000, 9000),
    "wiener_hammerstein": inside("wiener_hammerstein", 4000, 6000),
    **{name: shipped(name, 500) for name in SYSTEMS},
    "late_step": plant(late_step, 2),  # with most draws, as with this one, its last fifth halves the error
    **{each.__name__: plant(each) for each in (*PLANTS, oversampled, many_channels)},
}
_MORE = (
    "heated_plate heated_building tanker buck_converter debutanizer two_tanks heat_exchanger motor_generator soft_arm"
)
_MORE += " well_karst race_car hoop_motor snow_river steel_frame"
MORE = {f"more/{name}": whole(name) for name in _MORE.split()}
_RECORDS = (
    "drive dryer ballbeam actuator tclab damper fulda power_load emission drone silverbox wiener_hammerstein emps"
)
RECORDS = {f"test/{name}": whole(name) for name in _RECORDS.split()}  # for publishing, and never for choosing
GUARDED = MAIN | MORE | RECORDS  # by the scoreboard
DRAWS = {f"few_steps-{seed}": plant(few_steps, seed) for seed in range(1, 7)}  # the same log with other noise
EARLY = {"early_output": plant(early_output), "emission": MAIN["emission"], "test/emission": RECORDS["test/emission"]}
EARLY |= {f"{name}-realigned": realigned(problem, 5) for name, problem in EARLY.items()}
PROBLEMS = GUARDED | DRAWS | EARLY
# Those that the constants of the recipe's rule were compared on: all but the slowest to fit.
_SLOW = "drone emps silverbox silverbox-peaks wiener_hammerstein pipe valve oven nearly_linear repeating oversampled"
_SLOW += " power_load-season many_channels more/race_car more/snow_river more/steel_frame"
TUNING = [name for name in MAIN | MORE if name not in _SLOW.split()]
SHORT = ("drive-2", "ballbeam", "actuator", "tclab", "tanks", "servo", "delayed", "closed_loop")
