"""A plant's filter, against the engine and a plain twin, and its training and starts."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

from keras_drgp.identify import arx, extrapolation, kalman, subspace
from keras_drgp.identify.estimation import Estimate
from keras_drgp.identify.features import with_features
from keras_drgp.identify.linear import growth
from keras_drgp.identify.plant import Plant
from keras_drgp.identify.series import Series
from keras_drgp.maths import ensemble
from keras_drgp.maths.gaussians import Belief
from keras_drgp.training import plants
from keras_drgp.training.candidate import group
from keras_drgp.training.stretches import Stretches


def random_plant(rng, order=3, count=20, outputs=1, records=1):
    rows = 1 + order + 1 + count
    shapes = (rows, order), (rows, outputs), (2, count, order + 2), (records, order)
    tables = (0.25 * rng.normal(size=shape) for shape in shapes)
    return Plant(*tables, np.array([2]), np.ones(1), np.ones(order), np.ones(outputs))


def gappy(rng, lengths, outputs):
    data = Series.join(*([rng.normal(size=(n, width)) for n in lengths] for width in (1, outputs)))
    data.y[rng.random(data.y.shape) < 0.3] = data.y[10:15] = np.nan
    return data


def twin(plant, u):
    def apply(table, spectrum, *line):
        line = np.concatenate([*line, [1]])
        return np.r_[line, np.sqrt(2 / max(plant.count, 1)) * np.cos(spectrum @ line)] @ table

    x, found = plant.first_states[0], []
    for t in range(len(u)):
        x = apply(plant.transition, plant.spectra[0], u[max(t - 1 - plant.delays[0], 0)], x)
        found.append(apply(plant.readout, plant.spectra[1], u[max(t - plant.delays[0], 0)], x))
    return np.array(found)


@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0, 7]))
def test_a_free_simulation_is_that_of_the_twin(seed, order, count):
    rng = np.random.default_rng(seed)
    plant, u = random_plant(rng, order, count), rng.normal(size=(30, 1))
    np.testing.assert_allclose(kalman.simulate(plant, Series.join([u], [u])), twin(plant, u), atol=1e-10)


@pytest.mark.parametrize(
    ("count", "process", "radius"),
    [(0, 1e8, 0.8), *((count, *each) for count in (0, 6) for each in ((1e-3, 1.0), (5.0, 0.8), (1.0, 1.15)))],
)
def test_the_filter_is_the_engines_through_gaps_records_and_pieces(rng, monkeypatch, count, process, radius):
    monkeypatch.setattr(kalman, "_PIECE", 37)
    plant, data = random_plant(rng, 3, count, 2, 3), gappy(rng, (200, 1, 38), 2)
    plant.transition[plant.states] *= radius / np.abs(plant.poles).max()
    plant = replace(plant, process=process, pace=np.array([0.01, 0.3, 1]), noise=np.array([0.02, 0.3]))
    y, fresh = kalman.usable(plant, data), Belief(np.zeros((1, 1, 3)), np.zeros((1, 1, 3, 3)))
    member = group(plants.architecture(plant), [plants.values(plant)])
    rows = Stretches(data)
    options = ensemble.Options(restart=data.age == 0, first=plant.first_states[rows.numbers, None, None])
    engine = ensemble.run(member, "extended", rows.known(member.arch), y[:, None], fresh, options)
    run = kalman.run(plant, data)
    errors, close = kalman.errors_of(run, y), {"rtol": 1e-4, "atol": 1e-4}
    np.testing.assert_allclose(kalman.states_of(run), engine.states[:, 0, 0], **close)
    np.testing.assert_allclose(np.concatenate([each.variances for each in run]), engine.variance[:, 0, 0], **close)
    np.testing.assert_allclose(np.nan_to_num(errors.whitened), engine.innovation.error[:, 0, 0], **close)
    np.testing.assert_allclose(kalman.errors(plant, data, run).whitened, errors.whitened, **close)
    np.testing.assert_allclose(errors.log_variance, engine.innovation.log_variance.sum(), rtol=1e-6)


@pytest.mark.parametrize("count", [0, 6])
@pytest.mark.parametrize("process", [0.0, 2.0])
def test_the_derivatives_are_finite_differences_under_fixed_gains(rng, monkeypatch, count, process):
    monkeypatch.setattr(kalman, "_PIECE", 90)
    monkeypatch.setattr(kalman, "_DERIVATIVES", 1)
    plant, data = replace(random_plant(rng, 2, count, 2), process=process), gappy(rng, (100,), 2)
    run, y = kalman.run(plant, data), np.nan_to_num(data.y)
    gains = np.concatenate([each.gain for each in run]) if process else np.zeros((100, 2, 2))
    u = data.u[np.maximum(np.arange(-3, 98), 0)]

    def whitened(vector):
        (transition, readout), x, outputs = plant.at(vector[:-2]).functions, vector[None, -2:], []
        for t in range(100):
            x = transition.at(u[None, t], x)
            outputs.append(readout.at(u[None, t + 1], x)[0])
            x = x + gains[t] @ (y[t] - outputs[-1])
        return np.einsum("tij,tj->ti", np.concatenate([each.whitener for each in run]), outputs)

    vector = np.r_[plant.vector(), plant.first_states[0]]
    slopes = [(whitened(vector + h) - whitened(vector - h)) / 2e-6 for h in 1e-6 * np.eye(len(vector))]
    derivatives = np.concatenate([change for *_, change in kalman.derivatives(plant, run)])
    np.testing.assert_allclose(derivatives, np.stack(slopes, -1), atol=1e-6)
    factors = rng.normal(size=derivatives.shape[:2])
    by_weight, by_state = kalman.gradient(plant, run, factors)
    np.testing.assert_allclose(np.r_[by_weight, by_state.sum(0)], np.tensordot(factors, derivatives), atol=1e-8)


def test_a_wrong_weight_adds_up_as_it_does_in_drawn_models(rng, monkeypatch):
    plant, u = replace(random_plant(rng), noise=np.full(1, 1e-12)), rng.normal(size=(40, 1))
    plant.transition[1] = [1.0, 0, 0]  # an integrator, whose error grows
    directions = 1e-4 * rng.normal(size=(len(plant.vector()), 5))
    directions[plant.transition.size : -plant.readout.size] = 0
    data = Series.join([u], [0 * u])
    monkeypatch.setattr(Estimate, "directions", lambda *_: directions)
    member = plants.prepared(plants.candidate(Estimate.start(plant), 0), data, data, (4, 25))
    belief = Belief(np.pad(plant.first_states, [(0, 0), (0, 1)])[None], np.zeros((1, 1, 4, 4)), np.zeros((1, 1, 4, 5)))
    known = data.lagged(u, np.arange(40), member.arch.known)[:, None, None]
    found = ensemble.run(group(member.arch, [member.values]), "linearised", known, None, belief)
    drawn = [twin(plant.at(plant.vector() + directions @ rng.normal(size=5)), u) for _ in range(600)]
    np.testing.assert_allclose(found.mean[:, 0, 0], twin(plant, u), atol=1e-8)
    np.testing.assert_allclose(found.variance[:, 0, 0], np.var(drawn, 0), rtol=0.2)


def test_no_direction_moves_the_simulation_of_the_training_data_by_more_than_a_deviation(rng):
    u = rng.normal(size=(400, 1))
    data = Series.join([u], [signal.lfilter([0, 0.05], [1, -0.9999], u, 0) + 0.01 * rng.normal(size=u.shape)])
    start = subspace.Subspace(data, np.zeros(1, int), 1).plant(1, np.zeros(1))  # whose first state is like an offset
    estimate = Estimate.start(start).trained(data, 30).whitened(data)
    plant, step = estimate.plant, 1e-6
    fitted = kalman.simulate(plant, data)
    moved = [kalman.simulate(plant.at(plant.vector() + step * each), data) for each in estimate.directions(data).T]
    squares = np.mean(np.square((moved - fitted) / step), (1, 2)) / np.mean(np.square(fitted - data.y))
    assert 0.9 < estimate.effective_sample_size * squares.max() < 1.01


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


def test_only_negative_poles_are_reflected(rng):
    plant, basis = random_plant(rng, 4, 0), rng.normal(size=(4, 4))
    plant.transition[plant.states] = (
        basis @ linalg.block_diag([[-0.2, 0.5], [-0.5, -0.2]], 0.7, -0.9) @ np.linalg.inv(basis)
    )
    reflected = plant.reflected()
    np.testing.assert_allclose(np.sort_complex(reflected.poles), [-0.2 - 0.5j, -0.2 + 0.5j, 0.7, 0.9], atol=1e-9)
    assert reflected.reflected() is None


def test_a_noise_free_linear_plant_is_recovered_from_two_records_with_gaps(rng):
    inputs = [rng.normal(size=(150, 1)) for _ in range(2)]
    outputs = [signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u, axis=0)[20:] / 4 for u in inputs]
    outputs[0][40:50] = np.nan
    data = Series.join([u[20:] for u in inputs], outputs)
    start = subspace.Subspace(data, np.zeros(1, int), 1).plant(2, np.zeros(1))
    found = Estimate.start(start).trained(data, 20).plant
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
    found = kalman.simulate(plant, data)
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
    linear = Estimate.start(plant).trained(data, 15).whitened(data).plant
    start = with_features(linear, 30, "squared_exponential", rng)
    found = replace(Estimate.start(start), prior_weight=10.0).trained(data, 20).plant
    assert found.noise[0] < 1e-5 < linear.noise[0] / 30  # the measurements' own is 1e-6
    assert np.abs(found.poles).max() <= 1 + 1e-9


def test_the_growth_of_a_simulations_error_is_that_of_sampled_paths(rng):
    plant = replace(random_plant(rng, order=2, count=0), process=0.3)
    plant.transition[plant.states] = [[1.0, 0.0], [0.4, 0.8]]
    x, squares = np.zeros((20_000, 2)), []
    for _ in range(45):
        x = x @ plant.transition[plant.states] + np.sqrt(plant.process_variances) * rng.normal(size=x.shape)
        squares.append(np.mean(np.square(x @ plant.readout[plant.states] + rng.normal(size=(len(x), 1)))))
    sampled = np.sqrt(np.mean(squares) / np.mean(squares[:9]))
    assert sampled > 1.2 and growth(plant, 9, 45) == pytest.approx(sampled, rel=0.02)


def test_training_keeps_the_poles_within_a_plants_radius(rng):
    u = rng.normal(size=(400, 1))
    data = Series.join([u], [signal.lfilter([0, 0.2], [1, -0.99], u, axis=0)])
    start = subspace.Subspace(data, np.zeros(1, int), 1).plant(1, np.zeros(1))
    for radius, pole in ((1.0, 0.99), (0.9, 0.9)):
        found = Estimate.start(replace(start, radius=radius)).trained(data, 20).plant
        assert found.poles == pytest.approx([pole], abs=1e-3)


def test_the_new_inputs_are_each_records_own_backwards_and_mirrored(rng):
    plant, data = random_plant(rng, records=2), gappy(rng, (30, 20), 1)
    simulations, u = extrapolation.simulations(plant, data), data.u[30:]
    second = replace(plant, first_states=plant.first_states[1:])
    np.testing.assert_allclose(simulations[:, 30:], [twin(second, each) for each in (u, u[::-1], -u)], atol=1e-9)


def test_only_a_correction_that_grows_under_new_inputs_counts_as_straying():
    linear, small, large = np.zeros((3, 50, 1)), np.full((50, 1), 0.3), np.full((50, 1), 3.0)
    assert extrapolation.straying(np.stack([large] * 3), linear, 0.4) == 1
    assert extrapolation.straying(np.stack([0 * small, small, small]), linear, 0.4) == 1
    assert extrapolation.straying(np.stack([small, large / 3, large / 3]), linear, 0.4) == pytest.approx(2)
    assert extrapolation.straying(np.stack([small, large, large]), linear, 0.4) == pytest.approx(6)
