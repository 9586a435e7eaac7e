"""A state-space member's parts, against a plain NumPy twin."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from keras_drgp.maths import ensemble
from keras_drgp.maths.gaussians import Belief
from keras_drgp.training import arx, state_space, subspace
from keras_drgp.training.candidate import group
from keras_drgp.training.plant import Plant
from keras_drgp.training.series import Series


def random_plant(rng, order=3, count=20):
    rows = 1 + order + 1 + count
    tables = (0.25 * rng.normal(size=shape) for shape in ((rows, order), (rows, 1), (2, count, order + 2), (1, order)))
    return Plant(*tables, np.array([2]), np.ones(1), np.ones(order), np.ones(1))


def twin(plant, u):
    def apply(table, spectrum, *line):
        line = np.concatenate([*line, [1]])
        return np.r_[line, np.sqrt(2 / max(plant.count, 1)) * np.cos(spectrum @ line)] @ table

    x, found = plant.first_states[0], []
    for t in range(len(u)):
        x = apply(plant.transition, plant.spectra[0], u[max(t - 1 - plant.delays[0], 0)], x)
        found.append(apply(plant.readout, plant.spectra[1], u[max(t - plant.delays[0], 0)], x))
    return np.array(found)


def test_the_errors_and_their_derivatives_are_those_of_the_twin(rng):
    plant, u, y = random_plant(rng), rng.normal(size=(30, 1)), rng.normal(size=(30, 1))
    used = np.arange(30)[:, None] >= 2  # the others follow from inputs ahead of the log
    np.testing.assert_allclose(
        state_space.measure(plant, Series.join([u], [y])).whitened,
        np.where(used, y - twin(plant, u), np.nan),
        atol=1e-8,
    )
    trainer, vector = state_space.Trainer(plant), plant.vector()
    (piece,) = state_space._pieces(plant, Series.join([u], [y]), derivatives=True)
    slopes = [
        (twin(plant.at(vector + h), u) - twin(plant.at(vector - h), u)) / 2e-6 for h in 1e-6 * np.eye(len(vector))
    ]
    np.testing.assert_allclose(
        piece.innovation.sensitivity[:, 0, 0, 0, trainer.columns[:-3]], used * np.hstack(slopes), atol=1e-6
    )


def test_a_wrong_weight_adds_up_as_it_does_in_drawn_models(rng):
    plant, u = replace(random_plant(rng), noise=np.full(1, 1e-12)), rng.normal(size=(40, 1))
    plant.transition[1] = [1.0, 0, 0]  # an integrator, whose error grows
    directions = 1e-4 * rng.normal(size=(len(plant.vector()), 5))
    directions[plant.transition.size : -plant.readout.size] = 0
    data = Series.join([u], [0 * u])
    member = state_space.prepared(plant, plant, data, directions, (4, 25))
    belief = Belief(np.pad(plant.first_states, [(0, 0), (0, 1)])[None], np.zeros((1, 1, 4, 4)), np.zeros((1, 1, 4, 5)))
    known = data.lagged(u, np.arange(40), member.arch.known)[:, None, None]
    found = ensemble.run(group(member.arch, [member.values]), "linearised", known, None, belief)
    drawn = [twin(plant.at(plant.vector() + directions @ rng.normal(size=5)), u) for _ in range(600)]
    np.testing.assert_allclose(found.mean[:, 0, 0], twin(plant, u), atol=1e-8)
    np.testing.assert_allclose(found.variance[:, 0, 0], np.var(drawn, 0), rtol=0.2)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_padding_and_whitening_keep_the_function_and_stabilising_bounds_it(seed, order):
    rng = np.random.default_rng(seed)
    plant, linear, u = random_plant(rng, order), random_plant(rng, order, 0), rng.normal(size=(12, 1))
    np.testing.assert_allclose(twin(plant.padded(6, 25), u), twin(plant, u), atol=1e-10)
    np.testing.assert_allclose(twin(linear.whitened(rng.normal(size=(50, order)) + 1), u), twin(linear, u), atol=1e-9)
    assert np.abs(replace(plant, transition=9 * plant.transition).stabilised().poles).max() <= 1 + 1e-9
    if integrating := linear.integrating():
        moved = np.append(np.delete(linear.poles, np.argmin(abs(linear.poles - 1))), 1)
        np.testing.assert_allclose(np.poly(integrating.poles), np.poly(moved), atol=1e-7)


def test_a_noise_free_linear_plant_is_recovered_from_two_records_with_gaps(rng):
    inputs = [rng.normal(size=(150, 1)) for _ in range(2)]
    outputs = [signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u, axis=0)[20:] / 4 for u in inputs]
    outputs[0][40:50] = np.nan
    data = Series.join([u[20:] for u in inputs], outputs)
    start = subspace.Subspace(data, np.zeros(1, int), 1).plant(2, np.zeros(1))
    found = state_space.Trainer(start).fit(start, data, 20).plant
    np.testing.assert_allclose(np.poly(found.poles), [1, -1.5, 0.7], atol=1e-4)


@pytest.mark.parametrize("delays", [[0, 0], [25, 0], [4, 60]])
def test_dead_times_are_found(delays, rng):
    u = np.repeat(rng.normal(size=(300, 2)), 4, 0)
    y = sum(
        signal.lfilter([0] * (delay + 1) + [0.2], [1, -0.85], each) for delay, each in zip(delays, u.T, strict=True)
    )
    found = subspace.dead_times(Series.join([u], [y[:, None] + 0.05 * rng.normal(size=(1200, 1))]))
    np.testing.assert_allclose(found, delays, atol=1)


@pytest.mark.parametrize(("lags", "outputs"), [(1, 1), (4, 1), (3, 2)])
def test_arx_in_state_space_form_simulates_as_its_recursion_does(lags, outputs, rng):
    u = np.vstack([np.full((lags, 2), 0.3), rng.normal(size=(200, 2))])
    y = signal.lfilter([0.2, 0.5], [1, -0.7], u @ rng.normal(size=(2, outputs)), axis=0)
    data = Series.join([u], [y + 0.1 * rng.normal(size=y.shape)])
    plant = arx.plant(data, lags, np.zeros(2, int), np.ones(2))
    held = Series.join([u[:lags]], [np.repeat(data.y[:1], lags, 0)])
    recursion = arx.ARX.fit(data, lags).simulate(held, np.vstack([u[:1], u]))
    found = state_space.simulate(plant, data)
    np.testing.assert_allclose(found, recursion[1:], atol=1e-9)


def test_gaps_do_not_hide_a_small_feedthrough(rng):
    u = rng.normal(size=(1500, 1))
    y = signal.lfilter([0.02, 1], [1, -1.2, 0.8], u, axis=0) + 1e-3 * rng.normal(size=u.shape)
    y[np.arange(1500) % 60 < 20] = np.nan
    assert arx.has_feedthrough(Series.join([u], [y]), 10)


def test_the_slopes_of_the_poles_sizes_are_those_of_finite_differences(rng):
    plant = random_plant(rng, 3, 2)
    basis = rng.normal(size=(3, 3))
    plant.transition[plant.states] = basis @ [[0.8, 0.5, 0], [-0.5, 0.8, 0], [0, 0, 0.99]] @ np.linalg.inv(basis)
    room, slopes = plant.pole_limits()
    change = 1e-7 * rng.normal(size=slopes.shape[1])
    np.testing.assert_allclose(np.sort(room), [0.01, 1 - 0.89**0.5])
    moved = plant.at(plant.vector() + change).pole_limits()[0]
    np.testing.assert_allclose(np.sort(moved) - np.sort(room), -(slopes @ change)[np.argsort(room)], rtol=1e-3)


def test_a_gp_trains_on_a_plant_whose_pole_lies_on_the_unit_circle(rng):
    u = np.repeat(rng.uniform(-1, 1, (60, 1)), 10, 0)
    y = np.cumsum(np.r_[0, np.tanh(3 * u[:-1, 0])])[:, None]
    data = Series.join([u / u.std()], [(y - y.mean()) / y.std() + 1e-3 * rng.normal(size=y.shape)])
    plant = subspace.Subspace(data, np.zeros(1, int), 1).plant(1, np.zeros(1))
    linear = state_space.Trainer(plant).fit(plant, data, 15).plant
    start = state_space.with_features(linear.whitened(state_space.states(linear, data)), 30, "squared_exponential", rng)
    found = state_space.Trainer(start, 10.0).fit(start, data, 20).plant
    assert found.noise[0] < 1e-5 < linear.noise[0] / 30  # the measurements' own is 1e-6
    assert np.abs(found.poles).max() <= 1 + 1e-9
