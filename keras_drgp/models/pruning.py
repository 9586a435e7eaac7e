"""Fewer features for a member: each GP keeps those that explain most of it, and its weights are projected on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import linalg

from keras_drgp.common.wiring import Architecture
from keras_drgp.maths import gp
from keras_drgp.maths.ensemble import Run
from keras_drgp.maths.initial import Values, layer

_OF_EACH_FEATURE = ("spectral_mean", "phases", "pseudo_inputs", "prior_variances")
_RIDGE = 1e-6  # of a feature's own sum of squares, so that none gets a huge weight which others cancel


def can_prune(arch: Architecture) -> bool:
    """Tell whether a member's features can be pruned.

    A modal member's signals are gone after each step, and inducing points are part of their GP's prior.
    """
    return arch.num_features > 1 and arch.family != "modal" and not arch.spec.inducing


def stage_inputs(arch: Architecture, known: np.ndarray, run: Run, place: int) -> list[np.ndarray]:
    """Return what each GP of the member at a `place` read, (T, columns), in a one-sequence run with its beliefs."""
    before = np.asarray(run.beliefs.mean)[:, place, 0]
    after, found = np.vstack([before[1:], run.belief.mean[place]]), []
    for stage in arch.stages:
        stepped = stage.writes.start if stage.writes else arch.state_size
        state = np.hstack([after[:, :stepped], before[:, stepped:]])
        found.append(np.hstack([known[:, 0, 0, stage.known], state[:, stage.reads]]))
    return found


def _best(gram: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the features that forward selection finds for a function, from the features' Gram matrix."""
    chosen: list[int] = []
    for _ in range(count):
        gains = np.sum(np.square(gram @ weights), 1) / np.maximum(np.diag(gram), 1e-300)
        gains[chosen] = -1
        chosen.append(place := int(np.argmax(gains)))
        gram = gram - np.outer(gram[place], gram[place]) / gram[place, place]
    return np.sort(chosen)


def _upper_root(roots: np.ndarray) -> np.ndarray:
    """Return the upper triangles (D, m, m) with the same products with their own transposes as (D, m, M)."""
    triangles = np.stack([linalg.rq(each, mode="economic")[0] for each in roots])
    return np.asarray(triangles * np.where(np.diagonal(triangles, 0, 1, 2) < 0, -1, 1)[:, None])


def _pruned_gp(p: dict[str, Any], basis: np.ndarray, count: int) -> tuple[Values, np.ndarray]:
    """Return the parameters that change, and the places of the features that stay, given all of them (T, M)."""
    gram, size = basis.T @ basis, basis.shape[1]
    gram += (_RIDGE * np.trace(gram) / size + 1e-300) * np.eye(size)
    kept = _best(gram, p["weight_mean"], count)
    projection = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept]) * np.sqrt(count / size)  # as their power grows
    found = {name: p[name][kept] for name in _OF_EACH_FEATURE if name in p}
    found["weight_mean"] = projection @ p["weight_mean"]
    if "weight_scale" in p:
        found["weight_scale"] = _upper_root(projection @ np.triu(p["weight_scale"]))
    if "directions" in p:
        line, features = np.split(p["directions"], [-size])
        found["directions"] = np.concatenate([line, np.tensordot(projection, features, 1)])
    return found, kept


def pruned(arch: Architecture, values: Values, inputs: Sequence[np.ndarray], count: int) -> Values:
    """Prune a member to so many features in each GP, with what is known of its read-out as "information"."""
    found = dict(values)
    for index, (stage, x) in enumerate(zip(arch.stages, inputs, strict=True)):
        p = gp.plain(arch.num_features, stage.columns) | layer(values, index)
        features = gp.features(stage.spec, {name: tf.constant(each) for name, each in p.items()})
        changed, kept = _pruned_gp(p, np.asarray(gp.wave(*gp.polar(features, tf.constant(x)))), count)
        found |= {f"{index}/{name}": each for name, each in changed.items()}
    line = values["information"].shape[-1] - arch.num_features
    places, scale = np.r_[:line, line + kept], np.r_[np.ones(line), np.full(count, np.sqrt(arch.num_features / count))]
    return found | {"information": values["information"][:, places][:, :, places] * np.outer(scale, scale)}
