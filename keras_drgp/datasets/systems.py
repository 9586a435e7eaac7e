"""Small physical systems of different kinds. Each returns `length` inputs and noisy outputs."""

from collections.abc import Callable

import numpy as np

Record = tuple[np.ndarray, np.ndarray]


def _steps(length: int, rng: np.random.Generator, shortest: int, longest: int) -> np.ndarray:
    """Draw random levels in [0, 1], each held for a random time."""
    count = length // shortest + 1
    return np.repeat(rng.uniform(size=count), rng.integers(shortest, longest + 1, count))[:length]


def _integrate(
    rate: Callable[[np.ndarray, np.ndarray], np.ndarray],
    state: list[float],
    u: np.ndarray,
    top: float = np.inf,
) -> np.ndarray:
    """Return the states at each sample, by the midpoint rule, with each input held until the next sample."""
    x, found = np.array(state), np.empty((len(u), len(state)))
    for time, held in enumerate(u):
        found[time] = x
        for _ in range(2):
            x = np.minimum(x + rate(x + rate(x, held) / 4, held) / 2, top)
    return found


def _tank_rate(level: np.ndarray, pump: np.ndarray) -> np.ndarray:
    flow = np.sqrt(np.maximum(level, 0))
    return np.array([0.42 * pump - 0.9 * flow[0], 0.9 * flow[0] - 0.85 * flow[1]])


def tank_step(levels: np.ndarray, pump: float) -> np.ndarray:
    """Return both tanks' levels a sample later, for closing a loop around them."""
    return _integrate(_tank_rate, list(levels), np.full(2, pump), top=10.0)[1]


def tanks(length: int, rng: np.random.Generator) -> Record:
    """A pump (V) fills a tank that drains into a second one, whose level (cm) is measured. Both overflow."""
    u = 1 + 8 * _steps(length, rng, 3, 14)
    return u, _integrate(_tank_rate, [5.0, 5.0], u, top=10.0)[:, 1] + 0.1 * rng.normal(size=length)


def servo(length: int, rng: np.random.Generator) -> Record:
    """A motor has friction and a free position, which an operator steers back whenever it drifts far."""
    u, y = 2 * _steps(length, rng, 2, 8) - 1, np.empty(length)
    position = speed = 0.0
    for time in range(length):
        y[time] = position
        u[time] -= 0.5 * np.sign(position) * (abs(position) > 3)
        speed += 0.3 * (u[time] - speed - 0.15 * np.tanh(5 * speed))
        position += 0.4 * speed
    return u, y + 0.03 * rng.normal(size=length)


def spring(length: int, rng: np.random.Generator) -> Record:
    """A force drives a lightly damped mass on a hardening spring, which is the Duffing oscillator."""

    def rate(x: np.ndarray, force: np.ndarray) -> np.ndarray:
        return 0.5 * np.array([x[1], force - 0.25 * x[1] - x[0] - 0.3 * x[0] ** 3])

    u = 1.2 * _steps(length, rng, 1, 5) - 0.6
    return u, _integrate(rate, [0.0, 0.0], u)[:, 0] + 0.01 * rng.normal(size=length)


def pipe(length: int, rng: np.random.Generator) -> Record:
    """A heater's voltage warms water that reaches a slow sensor six samples later."""
    u = _steps(length + 6, rng, 2, 12)
    y = _integrate(lambda x, volts: 0.2 * (30 * volts**2 - x), [10.0], u[:-6])[:, 0]
    return u[6:], 20 + y + 0.4 * rng.normal(size=length)


def valve(length: int, rng: np.random.Generator) -> Record:
    """The flow through a valve follows its opening at once, while the pressure behind it sags slowly."""
    u = _steps(length, rng, 1, 6)
    pressure = _integrate(lambda x, opening: 0.1 * (1 - x) - 0.2 * opening * x, [0.5], u)[:, 0]
    return u, 10 * u * np.sqrt(pressure) + 0.05 * rng.normal(size=length)


def oven(length: int, rng: np.random.Generator) -> Record:
    """Two heaters (%) warm two zones (°C), which exchange heat and radiate it."""

    def rate(x: np.ndarray, power: np.ndarray) -> np.ndarray:
        radiated = 1.5e-10 * ((x + 273) ** 4 - 293**4)
        return np.array([0.2, 0.12]) * power - 0.06 * (x - 20) - radiated + 0.04 * (x[::-1] - x)

    u = 100 * np.stack([_steps(length, rng, 5, 25) for _ in range(2)], 1)
    return u, _integrate(rate, [110.0, 100.0], u) + np.array([0.5, 1.5]) * rng.normal(size=(length, 2))


SYSTEMS = {system.__name__: system for system in (tanks, servo, spring, pipe, valve, oven)}
