"""A linear model of low order, by balanced reduction, which keeps integrators, dead times and steady gains."""

import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal

_SLOW = 1e-6  # from the unit circle, within which a pole is kept exactly, as are those outside it
_TOLERANCE = 0.01  # of the largest gain, for the bound on the states that "auto" drops
_NEGLIGIBLE = 1e-9  # of the largest Hankel singular value
_SAME_GAIN = 1e-7  # likewise
_MANY = 20  # states, past which control tools that go through polynomials fail without a word
_Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _without_dead_times(system: Any) -> tuple[_Matrices, np.ndarray]:
    """Return the system as if each input came that many samples earlier, and those dead times."""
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
    """Return the stable part and the rest, as two systems that add up."""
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
    """Find a square root of the Gramian by doubling, which stays accurate for slow poles and tiny singular values."""
    for _ in range(26):  # steps of up to 2²⁶, by when a pole that is not kept exactly has died out
        b, a = np.transpose(np.linalg.qr(np.hstack([b, a @ b]).T, "r")), a @ a
    return b


def _balanced(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, roots: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """Return a minimal system whose states are ordered by their Hankel singular values, and those."""
    left, values, right = np.linalg.svd(roots[1].T @ roots[0], full_matrices=False)
    count = int(np.sum(values > _NEGLIGIBLE * values.max(initial=0)))
    to, back = (
        (roots[1] @ left[:, :count]).T / np.sqrt(values[:count, None]),
        roots[0] @ right[:count].T / np.sqrt(values[:count]),
    )
    return to @ a @ back, to @ b, c @ back, values


def _minimal(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, ...]:
    """Drop the states that several members' equal integrators repeat."""
    powers = [np.linalg.matrix_power(a, power) for power in range(len(a))]
    roots = np.hstack([b[:, :0], *(x @ b for x in powers)]), np.hstack([c.T[:, :0], *(x.T @ c.T for x in powers)])
    return _balanced(a, b, c, roots)[:3] if len(a) else (a, b, c)


def _settled(matrices: _Matrices, count: int) -> _Matrices:
    """Return the first states of a balanced system, with the others taken as settled, which keeps the steady gains."""
    a, b, c, d = matrices
    settled = np.linalg.solve(np.eye(len(a) - count) - a[count:, count:], np.hstack([a[count:, :count], b[count:]]))
    whole = np.block([[a[:count, :count], b[:count]], [c[:, :count], d]])
    whole += np.vstack([a[:count, count:], c[:, count:]]) @ settled
    return whole[:count, :count], whole[:count, count:], whole[count:, :count], whole[count:, count:]


def _steady_gains(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.asarray(c @ np.linalg.solve(np.eye(len(a)) - a, b))


def _cut_off(matrices: _Matrices, values: np.ndarray, count: int) -> tuple[_Matrices, float]:
    """Return the first states of a balanced system without a feed-through, which settling the others would give it.

    The least change of C, or else of B, gives the steady gains back. A bound on that change's gain comes second.
    """
    a, b, c, d = matrices
    if b.shape[1] > len(c):
        (a, c, b, _), bound = _cut_off((a.T, c.T, b.T, d.T), values, count)
        return (a.T, b.T, c.T, d), bound
    gains, sizes = _steady_gains(a, b, c), values[:count] ** 0.5
    a, b, c = a[:count, :count], b[:count], c[:, :count]
    at_rest = np.linalg.solve(np.eye(count) - a, b)
    change = (gains - c @ at_rest) @ np.linalg.pinv(at_rest / sizes[:, None], _NEGLIGIBLE) / sizes
    bound = 2 * np.linalg.svd(_root(a.T, change.T).T @ _root(a, b), compute_uv=False).sum() if count else 0.0
    return (a, b, c + change, d), float(bound)


class _Reduction(NamedTuple):
    """A reduction is a stable system in fewer states."""

    matrices: _Matrices
    bound: float  # on the change of the gain at any frequency
    keeps_gains: bool  # which it cannot with fewer states than the steady gains have independent directions

    @classmethod
    def of(cls, balanced: _Matrices, values: np.ndarray, count: int) -> "_Reduction":
        """Keep so many of the states, whose Hankel singular values are given."""
        bound = 2 * float(values[count:].sum())
        if balanced[3].any():
            return cls(_settled(balanced, count), bound, True)
        matrices, added = _cut_off(balanced, values, count)
        lost = np.abs(_steady_gains(*matrices[:3]) - _steady_gains(*balanced[:3])).max()
        return cls(matrices, bound + added, bool(lost <= _SAME_GAIN * values.max(initial=0)))


def _lowest(balanced: _Matrices, values: np.ndarray) -> _Reduction:
    """Return the reduction of lowest order that drops no more than the tolerance, and keeps the steady gains."""
    allowed, size = _TOLERANCE * values.max(initial=0), len(balanced[0])
    for count in (each for each in range(size) if 2 * values[each:].sum() <= allowed):
        reduction = _Reduction.of(balanced, values, count)
        if reduction.keeps_gains:
            return reduction
    return _Reduction.of(balanced, values, size)


def reduced(system: Any, order: int | str | None, input_scale: Any = 1.0, output_scale: Any = 1.0) -> Any:
    """Reduce as `DRGP.linearize` documents.

    It is balanced in units of these scales, so the user's own do not matter.
    """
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
        system.error_bound, system.error_bounds, system.dead_times = 0.0, np.zeros(d.shape), (0,) * len(delays)
        return system
    columns, rows = np.broadcast_to(input_scale, len(delays)), np.broadcast_to(output_scale, len(c))[:, None]
    (a, b, c), rest = _separated(a, b * columns, c / rows)
    kept = _minimal(*rest)
    a, b, c, values = _balanced(a, b, c, (_root(a, b), _root(a.T, c.T)))
    balanced = a, b, c, d * columns / rows
    if isinstance(order, str):
        reduction = _lowest(balanced, values)
    elif int(order) < len(kept[0]):
        raise ValueError(
            f"The model has {len(kept[0])} integrating or unstable modes, so `order` must be at least that."
        )
    else:
        reduction = _Reduction.of(balanced, values, min(int(order) - len(kept[0]), len(a)))
    if not (reduction.keeps_gains or len(kept[0])):
        warnings.warn(f"An order of {order} is too low to keep every steady gain. Raise it.", stacklevel=3)
    a, b, c, d = reduction.matrices
    a, b, c = linalg.block_diag(a, kept[0]), np.vstack([b, kept[1]]), np.hstack([c, kept[2]])
    found = signal.StateSpace(*_with_dead_times((a, b / columns, rows * c, rows * d / columns), delays), dt=system.dt)
    for name in ("members", "shares", "u0", "y0"):
        setattr(found, name, getattr(system, name))
    found.error_bounds, found.dead_times = reduction.bound * rows / columns, tuple(delays.tolist())
    found.error_bound = float(found.error_bounds.max())
    return found
