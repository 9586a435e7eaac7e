"""SciPy's L-BFGS over named arrays, some of them frozen."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import optimize

from keras_drgp.maths.initial import Values

Watcher = Callable[[float], None]  # is told the loss after each iteration


def minimise(
    function: Callable[[Values], tuple[float, Values]],
    values: Values,
    scales: Mapping[str, float],
    iterations: int,
    watch: Watcher | None = None,
) -> Values:
    """Lower a loss by moving the arrays named in `scales`, and return them all.

    One unit of the optimiser's coordinates moves an array by its scale. A point where the loss is not finite
    counts as a step too far, so the line search backs away from it.
    """
    ends = np.cumsum([values[name].size for name in scales])
    best = {"loss": np.inf}

    def unpack(step: np.ndarray) -> Values:
        parts = zip(scales.items(), np.split(step, ends[:-1]), strict=True)
        return values | {name: values[name] + scale * part.reshape(values[name].shape) for (name, scale), part in parts}

    def evaluate(step: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = function(unpack(step))
        flat = np.concatenate([scale * gradient[name].ravel() for name, scale in scales.items()])
        if not (np.isfinite(loss) and np.isfinite(flat).all()):
            return best["loss"] + 10 * abs(best["loss"]) + 1, np.zeros_like(flat)
        best["loss"] = min(best["loss"], loss)
        return loss, flat

    def callback(intermediate_result: optimize.OptimizeResult) -> None:
        if watch is not None:
            watch(float(intermediate_result.fun))

    options = {"maxiter": iterations, "maxfun": 2 * iterations + 20, "ftol": 1e-12, "gtol": 1e-9}
    result = optimize.minimize(
        evaluate, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", callback=callback, options=options
    )
    return unpack(result.x)
