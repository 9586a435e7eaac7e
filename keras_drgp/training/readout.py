"""A member's output is linear in the weights of its last GP, so Bayes's rule can move those without the old data."""

from collections.abc import Iterator

import numpy as np
import tensorflow as tf

from keras_drgp.common.correlation import autocorrelation_time
from keras_drgp.maths import gp, linalg
from keras_drgp.maths.ensemble import Options
from keras_drgp.maths.mixture import Mixture, on_arrays


def bases(mixture: Mixture, u: np.ndarray, state: tf.Tensor) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield for each member what its read-out's weights multiply, and its outputs, along its mean path.

    The weights are the linear mean's, if there is one, and then the features' as they are stored.
    """
    inputs = tf.constant(u[None])
    runs = mixture.ready().forecast(inputs, None, state, "mean", on_arrays, Options(keep_beliefs=True)).runs
    columns = mixture.known(mixture.standardised(inputs), mixture.layout.unpack(state).past)[0]
    for group, known, run in zip(mixture.groups, columns, runs, strict=True):
        stage, p = group.arch.stages[-1], tf.nest.map_structure(tf.convert_to_tensor, group.stack[-1])
        states = np.concatenate([run.beliefs.mean[1:], run.belief.mean[None]])[:, :, 0, stage.reads].swapaxes(0, 1)
        x = np.concatenate([np.repeat(known[None, :, 0, 0, stage.known], len(states), 0), states], -1)
        f = gp.features(stage.spec, p)
        basis = tf.sqrt(f.power)[:, None, None] * gp.wave(*gp.polar(f, tf.constant(x)))
        if stage.spec.nystrom:
            basis = tf.matmul(basis, linalg.invert_lower(gp.kernel_factor(stage.spec, p)), transpose_b=True)
        line = [x, np.ones((*x.shape[:2], 1))] if group.arch.linear_mean else []
        yield from zip(np.concatenate([*line, basis], -1), run.mean[:, :, 0].swapaxes(0, 1), strict=True)


def information(basis: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what samples of these `weights` (T, outputs) say of the read-out at unit noise, (outputs, W, W)."""
    return np.stack([(own[:, None] * basis).T @ basis for own in weights.T])


def posterior_change(before: np.ndarray, basis: np.ndarray, errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the change (W, outputs) of weights of which `before` was known, given new errors (T, outputs).

    Old and new errors count as equally large and equally correlated. That only matters beside the unit prior.
    """
    found = []
    for old, new, own, weight in zip(before, information(basis, weights), errors.T, weights.T, strict=True):
        seen = own[weight > 0]
        prior = np.mean(np.square(seen)) * autocorrelation_time(seen) if len(seen) else 1.0
        precision = old + new + (prior + 1e-10 * np.trace(old + new)) * np.eye(len(new))
        found.append(np.linalg.solve(precision, (weight * np.nan_to_num(own)) @ basis))
    return np.stack(found, 1)
