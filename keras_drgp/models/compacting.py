"""`DRGP.compact`: a model with fewer members and features, whose simulation stays near that of the whole.

The members have been trained on all of the data, so their own errors on it would favour the most flexible. A smaller
model is judged by its distance from the whole instead, which adds to the whole's errors. Members agree on the
inputs that they were trained on more than on any others, so those are also run backwards.
"""

import copy
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import optimize

from keras_drgp.common.records import Records
from keras_drgp.common.wiring import Architecture
from keras_drgp.identify.series import Series
from keras_drgp.maths import ensemble, monitor
from keras_drgp.maths.ensemble import Options
from keras_drgp.maths.gaussians import Belief
from keras_drgp.maths.initial import Values
from keras_drgp.maths.layout import Layout
from keras_drgp.maths.mixture import calibrated
from keras_drgp.models import learning, pruning
from keras_drgp.models.simulator import Simulator
from keras_drgp.models.weights import MixtureModel
from keras_drgp.recipes import monitoring
from keras_drgp.recipes.forecasts import Forecasts
from keras_drgp.select.calibration import Factors

# That of the distance with the whole's errors. It is none on average, but a record holds few independent errors, and
# the tolerance should hold on most. `benchmarks/compact.py` compares.
_CORRELATION = 0.25
_BLOCK = 50  # rows. Features are chosen on every second block, so that the others check them
_PASSES = 10  # of the search for a factor of the calibration


class _Kept(NamedTuple):
    """This is a member of the smaller model."""

    place: int  # in the whole
    arch: Architecture
    values: Values  # its layer's, and its "information"


def _moments(found: Forecasts, shares: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixture's mean and variance (4, N, outputs), each forecast under the factor of its nearest horizon."""
    mean, own, apart = ensemble.mixture(shares, found.mean.swapaxes(0, 1), found.variance.swapaxes(0, 1))
    nearest = factors[found.weights().argmax(-1), np.arange(factors.shape[1])]
    return np.asarray(mean), np.asarray(calibrated(nearest, own, apart))


class _Judge:
    """A judge holds the whole model's forecasts of some records, which a smaller one's are compared with."""

    def __init__(self, simulator: Simulator, found: Records, tolerance: float) -> None:
        self.simulator, self.shares, self.tolerance = simulator, simulator.frame.shares.numpy(), tolerance
        self.records = Records([*found.u, *(u[::-1] for u in found.u)], [*found.y, *(np.nan * y for y in found.y)])
        self.scored = np.concatenate([learning.scored_rows(simulator, y) for y in self.records.y])
        self.whole = self.forecasts(simulator)
        self.mean, self.variance = _moments(self.whole, self.shares, simulator.frame.calibration.numpy())
        errors = self._halves(self.whole.y - self.mean[0])[0]
        if np.isnan(errors).all(0).any():
            raise ValueError(
                f"`compact` needs a measurement of each output after the first {simulator.warm_up} samples or fifth "
                "of a record, which set the state. Pass a longer record as `data=(u, y)`."
            )
        expected = self._halves(self.variance[0]).mean(1)  # backwards, its errors count as growing as its bands do
        self.squares = np.nanmean(np.square(errors), 0) * np.maximum(expected / expected[0], 1) + 1e-20

    def _halves(self, values: np.ndarray) -> np.ndarray:
        """Return the scored rows of (N, outputs), forwards and backwards: (2, ·, outputs)."""
        return np.stack(np.split(values[self.scored], 2))

    def _apart(self, mean: np.ndarray) -> np.ndarray:
        """Return how far a simulation (N, outputs) is from the whole's, in RMS errors of that: (2, ·, outputs)."""
        return np.asarray(self._halves(mean - self.mean[0]) / np.sqrt(self.squares)[:, None])

    def forecasts(self, simulator: Simulator) -> Forecasts:
        """Return the forecasts of any model with the same units."""
        return Forecasts.of(simulator.mixture, self.records, self.scored)

    def growth(self, shares: np.ndarray, means: np.ndarray) -> float:
        """Return the factor on the RMSE of the worst output, for members whose `Forecasts` have these means."""
        distance = np.sqrt(np.mean(np.square(self._apart(np.tensordot(shares, means[:, 0], 1))), 1)).max()
        return float(np.sqrt(1 + 2 * _CORRELATION * distance + distance**2))

    def shares_of(self, places: Sequence[int]) -> np.ndarray:
        """Return the shares of some members that bring their mixture nearest to the whole."""
        if len(places) == len(self.shares):
            return np.asarray(self.shares)
        apart = np.stack([self._apart(self.whole.mean[place, 0]).ravel() for place in places], 1)
        # Without their sum the least squares would be at zero. Any weight on that gives the same proportions.
        rows = np.vstack([apart / len(apart) ** 0.5, np.ones(len(places))])
        shares = optimize.nnls(rows, np.r_[0 * apart[:, 0], 1])[0]
        return np.asarray(shares / shares.sum())


def _fewest_members(judge: _Judge, sizes: Sequence[int]) -> tuple[int, ...]:
    """Return the places of the members with the least size in all, of those that are good enough together."""
    every = range(len(sizes))
    subsets = [some for count in every for some in itertools.combinations(every, count + 1)]
    growth = {some: judge.growth(judge.shares_of(some), judge.whole.mean[list(some)]) for some in subsets}
    good = [some for some in subsets if growth[some] <= 1 + judge.tolerance or len(some) == len(sizes)]
    return min(good, key=lambda some: (sum(sizes[place] for place in some), growth[some]))


def _state(whole: Layout, layout: Layout, state: tf.Tensor, places: Sequence[int]) -> np.ndarray:
    """Return a flat state (size,) of the whole, for the members at these places."""
    carry = whole.unpack(state[None])
    each = [
        [x[place] for x in belief if x is not None] for belief in carry.beliefs for place in range(len(belief.mean))
    ]
    chosen = iter(each[place] for place in places)
    beliefs = [Belief(*map(np.stack, zip(*itertools.islice(chosen, count), strict=True))) for _, count in layout.groups]
    past = carry.past[:, : layout.input_lags * layout.inputs]
    return np.asarray(layout.pack(carry._replace(past=past, beliefs=beliefs))[0])


def _assembled(model: Any, judge: _Judge, members: Sequence[_Kept]) -> Any:
    """Assemble a new model of these members, with all else as the whole has it."""
    whole, places = judge.simulator, [each.place for each in members]
    groups = tuple((arch, len(list(some))) for arch, some in itertools.groupby(each.arch for each in members))
    layout = dataclasses.replace(whole.layout, groups=groups)
    count = next((arch.num_features for arch, _ in groups if arch.family == "lag"), model.settings.num_features)
    smaller = type(model)(**model.get_params() | {"num_features": count})
    void: dict[str, Any] = dict.fromkeys(("layout", "snapshot", "latent_states", "inherited", "recent"))
    smaller._about = copy.deepcopy(dataclasses.replace(model._about, **void))
    smaller._adopt(layout)
    for layer, member in zip(smaller.members, members, strict=True):
        layer.adopt(member.arch, member.values)
    own = {name: getattr(model, name).numpy() for name in model._mixture_weights()}
    own |= {name: _state(whole.layout, layout, own[name], places) for name in ("end_state", "typical_state")}
    own |= {f"information_{place}": each.values["information"] for place, each in enumerate(members)}
    smaller._set(own | {"shares": judge.shares_of(places)})
    return smaller


def _stage_inputs(judge: _Judge) -> list[list[np.ndarray]]:
    """Return what each GP of each member reads in free simulations, on the rows that features are chosen on."""
    simulator, by_record = judge.simulator, []
    for u in judge.records.u:
        mixture, state = simulator.mixture, simulator.mixture.cold(u[None])
        runs = simulator.run(u, None, state, options=Options(keep_beliefs=True)).runs
        columns = mixture.known(mixture.standardised(u[None]), simulator.layout.unpack(state).past)[0]
        chosen, found = np.arange(len(u)) // _BLOCK % 2 == 0, []
        for (arch, count), known, run in zip(simulator.layout.groups, columns, runs, strict=True):
            found += [[x[chosen] for x in pruning.stage_inputs(arch, known, run, place)] for place in range(count)]
        by_record.append(found)
    return [list(map(np.concatenate, zip(*member, strict=True))) for member in zip(*by_record, strict=True)]


def _fewest_features(model: MixtureModel, judge: _Judge, members: list[_Kept]) -> list[_Kept]:
    """Take a third off the features of one group after another, for as long as the model stays good enough."""
    inputs, first, shares = _stage_inputs(judge), list(members), judge.shares_of([each.place for each in members])
    for arch in sorted({each.arch for each in first if pruning.can_prune(each.arch)}, key=lambda x: -x.num_features):
        count = arch.num_features
        while count := 2 * count // 3:
            fewer, tried = dataclasses.replace(arch, num_features=count), list(members)
            for index, (place, own, values) in enumerate(first):
                if own == arch:
                    tried[index] = _Kept(place, fewer, pruning.pruned(arch, values, inputs[place], count))
            means = judge.forecasts(_assembled(model, judge, tried)._simulator()).mean
            if judge.growth(shares, means) > 1 + judge.tolerance:
                break
            members = tried
    return members


def _calibration(judge: _Judge, forecasts: Forecasts, shares: np.ndarray) -> np.ndarray:
    """Return factors under which the variance at each horizon is the whole's, plus the squared distance from it."""
    nearest, old = forecasts.weights().argmax(-1), judge.simulator.frame.calibration.numpy()
    wanted = judge.variance + np.square(_moments(forecasts, shares, old)[0] - judge.mean)
    counted = (nearest[..., None, :] == np.arange(len(monitor.HORIZONS))[:, None]) & judge.scored[:, None, None]
    values, met = old, counted.any((0, 1))
    for _ in range(_PASSES):
        ratios = np.sum(counted * (wanted / _moments(forecasts, shares, values)[1])[..., None, :], (0, 1))
        values = values * np.where(met, ratios / np.maximum(counted.sum((0, 1)), 1), 1)
    return Factors(old, 0 * old).updated(Factors(values, 1.0 * met), 0.0).values


def _recalibrate(smaller: MixtureModel, judge: _Judge) -> float:
    """Give a smaller model its own factors, disturbance and drift limits, and return the growth of its RMSE."""
    forecasts, shares = judge.forecasts(smaller._simulator()), smaller.shares.numpy()
    factors = _calibration(judge, forecasts, shares)
    limits = monitoring.drift_limits(forecasts.y.shape[1], forecasts, shares, factors)
    smaller._set({"calibration": factors, "drift_limits": np.maximum(limits, smaller.drift_limits.numpy())})
    if judge.simulator.layout.disturbance_lags:
        smaller._set({"disturbance": forecasts.disturbance(shares, Series.join(*judge.records).age)})
    return judge.growth(shares, forecasts.mean)


def _records(model: MixtureModel, data: Any) -> Records:
    simulator, probe = model._simulator(), model._about.probe
    if simulator.mixture.monitor is None:
        raise ValueError("This model is of format 1 or 2, whose calibration cannot follow `compact`. Fit it again.")
    if data is not None:
        if not isinstance(data, (tuple, list)) or len(data) != 2:
            raise ValueError("`data` must be a pair (u, y).")
        return learning.without_spikes(simulator, simulator.tables(*data))
    if probe is None:
        raise ValueError(
            "This model keeps no samples to judge a smaller one on, since it is of format 3 or has only been given "
            "weights. Fit it again, or call `model.compact(data=(u, y))` with a record of the plant."
        )
    u_centre, u_scale, y_centre, y_scale = map(np.asarray, simulator.frame[:4])
    u, y = u_centre + u_scale * probe.u, y_centre + y_scale * probe.y
    return Records([u[rows] for rows in probe.records], [y[rows] for rows in probe.records])


def compact(model: MixtureModel, tolerance: float, data: Any) -> Any:
    """Make the smaller model that `DRGP.compact` documents."""
    judge, members = _Judge(model._simulator(), _records(model, data), tolerance), []
    for place in _fewest_members(judge, [sum(map(np.size, layer.get_weights())) for layer in model.members]):
        values = {name: x.numpy() for name, x in model.members[place].values().items()}
        information = getattr(model, f"information_{place}").numpy()
        members.append(_Kept(place, model.members[place].arch, values | {"information": information}))
    smaller = _assembled(model, judge, _fewest_features(model, judge, members))
    if smaller._about.layout == model._about.layout:
        return smaller
    growth, report = _recalibrate(smaller, judge), model._about.report
    if report is not None:
        order = np.argsort(-smaller.shares.numpy(), kind="stable")
        smaller._about.report = dataclasses.replace(
            report,
            members=tuple(str(smaller.members[place].arch) for place in order),
            shares=tuple(smaller.members[place].share for place in order),
            held_out_error=report.held_out_error and growth * report.held_out_error,
            against_linear=report.against_linear and growth * report.against_linear,
            note=f"{report.note} It was made compact, for about {growth - 1:.1%} more error.".strip(),
        )
    return smaller
