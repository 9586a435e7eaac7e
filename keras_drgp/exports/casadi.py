"""One step of a simulation as a CasADi function."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.exports import program
from keras_drgp.exports.program import Operation, View
from keras_drgp.models.simulator import Simulator

try:
    import casadi
except ImportError:
    raise ImportError("`to_casadi` needs CasADi. Install it with: pip install casadi") from None

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name.title(): getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name.title(): getattr(casadi, name) for name in ("exp", "log", "cos", "sin", "sqrt", "tanh")},
    **{"Div": operator.truediv, "Abs": casadi.fabs, "Max": casadi.fmax, "Min": casadi.fmin, "Greater": casadi.gt},
}


@functools.cache
def _cholesky(size: int) -> Any:
    x = casadi.SX.sym("x", size, size)
    return casadi.Function("cholesky", [x], [casadi.chol(casadi.tril2symm(casadi.tril(x))).T])


@functools.cache
def _lower_solve(size: int, columns: int) -> Any:
    x, right = casadi.SX.sym("x", size, size), casadi.SX.sym("right", size, columns)
    return casadi.Function("lower_solve", [x, right], [casadi.solve(casadi.tril(x), right)])


def _function(name: str, steps: program.Program, outputs: list[str]) -> Any:
    """Translate steps to a CasADi function, in which every array is a column in NumPy's order."""
    arguments = [casadi.MX.sym(key, size) for key, size in steps.arguments.items()]
    buffers = dict(enumerate(arguments, 1))

    def column(view: View) -> Any:
        sources, places, parts, order = view.buffers.ravel(), view.places.ravel(), [], []
        for source in np.unique(sources).tolist():
            order.append(own := np.flatnonzero(sources == source))
            parts.append(
                casadi.vec(buffers[source][places[own].tolist()]) if source else casadi.DM(steps.constants[places[own]])
            )
        return parts[0] if len(parts) == 1 else casadi.vertcat(*parts)[np.argsort(np.concatenate(order)).tolist()]

    def by_matrix(function: Callable[..., Any], each: Operation) -> Any:
        batch = each.shape[:-2]
        views = [x.arranged(lambda a: np.broadcast_to(a, batch + a.shape[-2:])) for x in each.operands]

        def one(index: tuple[int, ...]) -> Any:
            matrices = (casadi.reshape(column(x.arranged(lambda a: a[index].T)), *x.shape[-2:]) for x in views)
            return casadi.vec(casadi.densify(function(*matrices)).T)

        return casadi.vertcat(*map(one, np.ndindex(batch)))

    def result(each: Operation) -> Any:
        if each.kind == "elementwise":
            return _ELEMENTWISE[each.name](
                *(column(x.arranged(lambda a: np.broadcast_to(a, each.shape))) for x in each.operands)
            )
        if each.kind == "reduce":
            table = casadi.reshape(column(each.operands[0]), each.operands[0].shape[-1], -1)
            return (
                casadi.sum1(table)
                if each.name == "Sum"
                else functools.reduce(_ELEMENTWISE[each.name], casadi.vertsplit(table))
            ).T
        if each.kind == "product":
            return by_matrix(casadi.mtimes, each)
        return by_matrix(_cholesky(each.shape[-1]) if each.kind == "cholesky" else _lower_solve(*each.shape[-2:]), each)

    for each in steps.operations:
        buffers[each.buffer] = result(each)
    return casadi.Function(
        name, arguments, [casadi.MX(column(steps.results[x])) for x in outputs], list(steps.arguments), outputs
    )


def step(simulator: Simulator) -> Any:
    """Return the step that `DRGP.to_casadi` documents. The fingerprint passes through unchecked."""
    size = simulator.frame.end_state.shape[0]

    def one_step(state: tf.Tensor, u: tf.Tensor) -> dict[str, tf.Tensor]:
        found = simulator.mixture.forecast(u[None, None], None, state[None, :size])
        mean, variance = simulator.limits.moments(found.mean, found.variance, tf)
        return {"mean": mean, "variance": variance, "next_state": tf.concat([found.state[0], state[size:]], 0)}

    examples = {
        "state": np.r_[simulator.frame.end_state, simulator.fingerprint],
        "u": simulator.frame.input_centre.numpy(),
    }
    return _function("step", program.translate(one_step, examples), ["mean", "variance", "next_state"])
