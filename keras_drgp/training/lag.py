"""A lag member's L-BFGS on the bound: where it starts, and what is frozen at each stage."""

from dataclasses import dataclass

import numpy as np

from keras_drgp.common.wiring import Architecture
from keras_drgp.identify.series import Series
from keras_drgp.maths import initial
from keras_drgp.maths.initial import Values
from keras_drgp.training.lbfgs import Watcher, minimise
from keras_drgp.training.objective import Objective

WARM_UP = 20  # iterations in which the state variance is held
_SAMPLE = 2000  # rows that pseudo-inputs and length scales are taken from


@dataclass(frozen=True)
class Start:
    """A start holds the choices that tell one restart from another."""

    state_variance: float
    noise_variance: float = initial.NOISE_VARIANCE
    recurrent_first_layer: bool = True
    feedthrough: bool = True  # where the architecture has a column for it
    smooth: bool = False  # keeps the frequencies as drawn and learns the signal variance, which overfits less
    lengthscale_init: str = "range"
    stretch: float = 1.0  # on the starting length scales; long ones start the model nearly linear
    fading: bool = False  # starts older lags at longer length scales, so that they matter less
    pseudo_inputs: str = "subset"
    per_step: bool = False
    learn_noise: bool = False
    learn_spectral_variance: bool = False

    @classmethod
    def of(cls, values: Values, arch: Architecture) -> "Start":
        """Return the start that describes a trained member."""
        state, noise = (
            float(np.exp(np.median(values[name]))) for name in ("log_state_variance", "0/log_noise_variance")
        )
        return cls(state, noise, bool(values["0/active"][arch.stages[0].known_count :].any()))

    def __str__(self) -> str:
        return (
            f"{'recurrent' if self.recurrent_first_layer else 'non-recurrent'} first layer on lags, "
            f"{'fixed' if self.smooth else 'learned'} spectrum, "
            f"state variance from {self.state_variance:g}, "
            f"{'noise from' if self.learn_noise else 'noise'} {self.noise_variance:g}"
            f"{', fading lags' if self.fading else ''}"
        )


def starting_states(arch: Architecture, data: Series) -> np.ndarray:
    """Start every layer's states at the outputs, (N, hidden_layers · width).

    Fewer channels than outputs take the principal components; more take the outputs in turn, each round
    one step further ahead.
    """
    y = data.filled()
    if arch.width < arch.outputs:
        y = y @ np.linalg.eigh(y.T @ y)[1][:, : -arch.width - 1 : -1]
        y /= np.where(y.std(0) > 0, y.std(0), 1.0)
    rows = np.arange(len(y))
    ahead = [np.minimum(rows + channel // y.shape[1], len(y) - 1) for channel in range(arch.width)]
    channels = np.stack([y[shift, channel % y.shape[1]] for channel, shift in enumerate(ahead)], 1)
    return np.tile(channels, arch.hidden_layers)


def columns(arch: Architecture, data: Series, states: np.ndarray, rows: np.ndarray, index: int) -> np.ndarray:
    """Return what GP number `index` reads at each of the rows, (len(rows), Q)."""
    known = data.lagged(data.u, rows, arch.known.part(arch.stages[index].known))
    return np.concatenate([known, data.lagged(states, rows, arch.latent_columns(index))], 1)


def _fading(arch: Architecture, index: int) -> np.ndarray:
    """Return factors (Q,) on a GP's length scales that grow with the lag, and faster above the first GP."""
    stage = arch.stages[index]
    inputs = (arch.known.lags[stage.known] - (not arch.feedthrough)) / arch.input_horizon
    age = np.concatenate([inputs, arch.state.lags[stage.reads] / arch.horizon])
    return np.exp((3.0 if index else 1.5) * age - 0.3)


def initial_values(arch: Architecture, data: Series, choice: Start, rng: np.random.Generator) -> Values:
    """Return the paper's start: states at the outputs, length scales from each column's range."""
    states = starting_states(arch, data)
    states += 0.01 * rng.normal(size=states.shape)
    shape = (len(data) if choice.per_step else 1, states.shape[1])
    values = {"state_mean": states, "log_state_variance": np.full(shape, np.log(choice.state_variance))}
    rows = rng.permutation(np.flatnonzero(data.age >= arch.lead))[: max(_SAMPLE, arch.num_features)]
    for index in range(len(arch.names)):
        x = columns(arch, data, states, rows, index)
        points = initial.subset(x, arch.num_features, rng) * (choice.pseudo_inputs == "subset")
        scales = choice.stretch * initial.lengthscales(np.ptp(x, axis=0), choice.lengthscale_init)
        if choice.fading:
            scales = scales * _fading(arch, index)
        p = initial.parameters(arch.spec, points, scales, arch.stages[index].units, rng)
        p["log_noise_variance"][:] = np.log(choice.noise_variance)
        if choice.smooth:  # the prior's slopes stay as they were
            p["log_signal_variance"] += 2 * np.log(choice.stretch)
        if index == 0:
            p["active"][arch.stages[0].known_count :] = choice.recurrent_first_layer
            p["active"][: arch.inputs * arch.feedthrough] = choice.feedthrough
        values |= {f"{index}/{name}": value for name, value in p.items()}
    return values


def free_scales(objective: Objective, values: Values, choice: Start, warm_up: bool) -> dict[str, float]:
    """Return what a stage moves, and by how much per unit of the optimiser's coordinates.

    A variance that all N samples share has N times the curvature of the rest, hence 1/sqrt(N). Phases stay
    fixed. So do the pseudo-inputs of plain SS, which would only shift the phases.
    """
    arch, shared = objective.arch, len(objective.data) ** -0.5
    free = {"log_lengthscales": 1.0, "inverse_periods": 0.1}
    if choice.smooth:
        free["log_signal_variance"] = 0.5
    elif not (warm_up and arch.spec.variational):  # its KL would shrink the spectrum before the states settle
        free["spectral_mean"] = 1.0
    if arch.spec.inducing or (arch.spec.variational and not choice.smooth):
        free["pseudo_inputs"] = 1.0
    if choice.learn_spectral_variance:
        free["log_spectral_variance"] = arch.num_features**-0.5
    if choice.learn_noise and not warm_up:
        free |= {"log_noise_variance": shared, "log_signal_variance": 0.5}
    scales = {name: free[key] for name in values if (key := name.partition("/")[2]) in free}
    scales["state_mean"] = 1.0
    if not warm_up:
        scales["log_state_variance"] = 1.0 if choice.per_step else shared
    return scales


def stage(
    objective: Objective,
    values: Values,
    choice: Start,
    iterations: int,
    warm_up: bool = False,
    watch: Watcher | None = None,
) -> Values:
    """Raise the bound for some iterations."""
    checked = False

    def loss(values: Values) -> tuple[float, Values]:
        nonlocal checked
        terms, gradient = objective(values)
        if not checked:  # later failures are trial steps that the line search backs away from
            for index, term in enumerate(terms[:-1]):
                objective.check(index, term)
            checked = True
        return -float(terms.sum()), {name: -value for name, value in gradient.items()}

    return minimise(loss, values, free_scales(objective, values, choice, warm_up), iterations, watch)
