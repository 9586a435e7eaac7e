"""A linear model of low order, by balanced reduction, which keeps integrators and dead times."""

import numbers
import warnings
from typing import Any

import numpy as np
from scipy import linalg, signal

_SLOW = 1e-6  # from the unit circle, within which a pole is kept exactly, as are those outside it
_TOLERANCE = 0.01  # of the largest gain, for the error bound under "auto"
_NEGLIGIBLE = 1e-9  # of the largest Hankel singular value
_MANY = 20  # states, past which control tools that go through polynomials fail without a word
_Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _without_dead_times(system: Any) -> tuple[_Matrices, np.ndarray]:
    """The system as if each input came that many samples earlier, and those dead times."""
    b, d, delays = system.B.copy(), system.D.copy(), np.zeros(system.B.shape[1], int)
    for column in range(len(delays)):
        # One sample is left, since every state takes that long.
        while not d[:, column].any() and not (system.C @ b[:, column]).any() and delays[column] < len(b):
            b[:, column], delays[column] = system.A @ b[:, column], delays[column] + 1
    return (system.A, b, system.C, d), np.where(delays < len(b), delays, 0)


def _with_dead_times(matrices: _Matrices, delays: np.ndarray) -> _Matrices:
    a, b, c, d = matrices
    for column, delay in enumerate(delays.tolist()):
        if delay:  # a shift register, whose end takes the input's place
            a = np.block(
                [[a, np.outer(b[:, column], np.eye(delay)[-1])], [np.zeros((delay, len(a))), np.eye(delay, k=-1)]]
            )
            c, b, d = (
                np.hstack([c, np.outer(d[:, column], np.eye(delay)[-1])]),
                np.pad(b, [(0, delay), (0, 0)]),
                d.copy(),
            )
            b[:, column], d[:, column] = np.eye(len(b))[-delay], 0
    return a, b, c, d


def _separated(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The stable part and the rest, as two systems that add up."""
    t, z, count = linalg.schur(a, sort=lambda real, imag: np.hypot(real, imag) < 1 - _SLOW)
    stable, rest, b, c = slice(count), slice(count, None), z.T @ b, c @ z
    x = (
        linalg.solve_sylvester(t[stable, stable], -t[rest, rest], -t[stable, rest])
        if 0 < count < len(a)
        else t[stable, rest]
    )
    return [
        (t[stable, stable], b[stable] - x @ b[rest], c[:, stable]),
        (t[rest, rest], b[rest], c[:, stable] @ x + c[:, rest]),
    ]


def _root(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A square root of the Gramian, by doubling, which stays accurate for slow poles and tiny singular values."""
    for _ in range(26):  # steps of up to 2²⁶, by when a pole that is not kept exactly has died out
        b, a = np.transpose(np.linalg.qr(np.hstack([b, a @ b]).T, "r")), a @ a
    return b


def _balanced(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, roots: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """A minimal system whose states are ordered by their Hankel singular values, and those."""
    left, values, right = np.linalg.svd(roots[1].T @ roots[0], full_matrices=False)
    count = int(np.sum(values > _NEGLIGIBLE * values.max(initial=0)))
    to, back = (
        (roots[1] @ left[:, :count]).T / np.sqrt(values[:count, None]),
        roots[0] @ right[:count].T / np.sqrt(values[:count]),
    )
    return to @ a @ back, to @ b, c @ back, values


def _minimal(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
    """Without the states that several members' equal integrators repeat."""
    powers = [np.linalg.matrix_power(a, power) for power in range(len(a))]
    roots = np.hstack([b[:, :0], *(x @ b for x in powers)]), np.hstack([c.T[:, :0], *(x.T @ c.T for x in powers)])
    return _balanced(a, b, c, roots)[:3] if len(a) else (a, b, c)


def reduced(system: Any, order: int | str | None) -> Any:
    """`DRGP.linearize` documents it."""
    if not (order is None or order == "auto" or (isinstance(order, numbers.Integral) and int(order) > 0)):
        raise ValueError(f'`order` must be "auto" or a whole number of at least 1, but got {order!r}.')
    (a, b, c, d), delays = _without_dead_times(system)
    if order is None:
        if len(a) - delays.sum() > _MANY:
            warnings.warn(
                f"This linear model has {len(a)} states. Control tools that go through polynomials, such as "
                'python-control\'s `margin`, give wrong numbers at such orders. Pass `order="auto"` for those.',
                stacklevel=3,
            )
        system.error_bound, system.dead_times = 0.0, (0,) * len(delays)
        return system
    stable, rest = _separated(a, b, c)
    kept = _minimal(*rest)
    a, b, c = stable
    a, b, c, values = _balanced(a, b, c, (_root(a, b), _root(a.T, c.T)))
    bounds = 2 * np.append(np.cumsum(values[::-1])[::-1], 0)
    if isinstance(order, str):
        count = min(int(np.argmax(bounds <= _TOLERANCE * values.max(initial=0))), len(a))
    elif (count := min(int(order) - len(kept[0]), len(a))) < 0:
        raise ValueError(
            f"The model has {len(kept[0])} integrating or unstable modes, so `order` must be at least that."
        )
    # The states that go are taken as settled, which keeps the steady gain. That would add a feed-through, though,
    # so without one they are only cut off.
    settled = (
        np.linalg.solve(np.eye(len(a) - count) - a[count:, count:], np.hstack([a[count:, :count], b[count:]])) * d.any()
    )
    whole = (
        np.block([[a[:count, :count], b[:count]], [c[:, :count], d]])
        + np.vstack([a[:count, count:], c[:, count:]]) @ settled
    )
    parts = linalg.block_diag(whole[:count, :count], kept[0]), np.vstack([whole[:count, count:], kept[1]])
    found = signal.StateSpace(
        *_with_dead_times((*parts, np.hstack([whole[count:, :count], kept[2]]), whole[count:, count:]), delays),
        dt=system.dt,
    )
    for name in ("members", "shares", "u0", "y0"):
        setattr(found, name, getattr(system, name))
    found.error_bound, found.dead_times = float(bounds[count]), tuple(delays.tolist())
    return found
