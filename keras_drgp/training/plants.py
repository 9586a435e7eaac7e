"""A plant in the engine's terms, in which layers hold it and users run it."""

from dataclasses import replace

import numpy as np

from keras_drgp.common.wiring import StateSpace
from keras_drgp.identify import kalman, noise
from keras_drgp.identify.estimation import Estimate
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.maths import gp
from keras_drgp.maths.initial import Values
from keras_drgp.training.candidate import Candidate


def architecture(plant: Plant) -> StateSpace:
    """Return the plant's wiring."""
    return StateSpace.of(tuple(plant.delays.tolist()), len(plant.noise), plant.order, plant.count)


def values(plant: Plant) -> Values:
    """Return the parameters of its two GPs, and its first states."""
    named = {"first_states": plant.first_states}
    noises = plant.process_variances, plant.noise
    for index, (function, variances) in enumerate(zip(plant.functions, noises, strict=True)):
        parameters = gp.plain(plant.count, plant.states.stop) | {
            "spectral_mean": function.spectrum[:, :-1],
            "phases": function.spectrum[:, -1],
            "log_noise_variance": np.log(variances),
            "linear": function.line,
            "weight_mean": function.table[len(function.line) :],
        }
        named |= {f"{index}/{name}": value for name, value in parameters.items()}
    return named


def candidate(estimate: Estimate, number: int) -> Candidate:
    """Make the candidate that the recipe judges from an estimate."""
    plant = estimate.deployed
    return Candidate(architecture(plant), values(plant), str(estimate), estimate.curve, number, estimate)


def prepared(member: Candidate, trained_on: Series, data: Series, size: tuple[int, int]) -> Candidate:
    """Pad a candidate to a `size` (order, features), and give it its uncertain directions and its states."""
    estimate: Estimate = member.origin
    plant = noise.with_fitting_spread(estimate.deployed, trained_on)
    wide, run = plant.padded(*size), kalman.run(plant, data)
    moves = [plant.at(each).padded(*size) for each in estimate.directions(trained_on).T]
    padding = wide.order - plant.order
    start = replace(estimate.centre, first_states=plant.first_states, process=plant.process, noise=plant.noise)
    variance = np.pad(np.diag(run[-1].covariance), (0, padding))
    own = {
        "0/directions": np.stack([each.transition for each in moves], -1),
        "1/directions": np.stack([each.readout for each in moves], -1),
        "state_mean": np.pad(kalman.states_of(run), [(0, 0), (0, padding)]),
        "log_state_variance": np.log(np.clip(np.nan_to_num(variance), 1e-20, 1e4))[None],
        "initial_states": kalman.states(start, data),
    }
    return replace(member, arch=replace(architecture(wide), directions=len(moves)), values=values(wide) | own)
