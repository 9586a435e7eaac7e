import contextlib
import itertools

import keras
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import keras_drgp as kd
from keras_drgp.common.spec import VARIANTS

both_families = pytest.mark.parametrize("family", ["lag", "state_space"])


@pytest.fixture
def threaded(monkeypatch):
    """Restarts run side by side, however few cores there are."""
    monkeypatch.setattr("keras_drgp.training.job.thread_count", lambda restarts: restarts)


def rmse(result, y):
    return result.score(y).rmse / np.nanstd(y)


def test_a_fit_simulates_unseen_data_with_fitting_error_bars(fitted, tanks):
    result = fitted.simulate(tanks.u_test)
    low, high = result.interval(0.95)
    assert result.mean.shape == result.variance.shape == (150, 1)
    assert rmse(result, tanks.y_test) < 0.2
    assert np.mean((low < tanks.y_test) & (tanks.y_test < high)) == result.score(tanks.y_test).coverage > 0.8
    assert np.sqrt(result.variance.mean()) < 2.5 * result.score(tanks.y_test).rmse
    student = stats.t(result.degrees_of_freedom)
    np.testing.assert_allclose(high, result.mean + np.sqrt(result.variance) * student.ppf(0.975) / student.std())
    assert -np.mean(result.distribution().log_prob(tanks.y_test)) == pytest.approx(result.score(tanks.y_test).nlpd)
    assert fitted.latent_states.mean.shape == fitted.latent_states.initial.shape == (250, 1, 1)
    assert sum(fitted.report.shares) == pytest.approx(1) and "first layer" in str(fitted.report)
    assert fitted.history.history["loss"][-1] < fitted.history.history["loss"][0]


def test_the_same_seed_gives_the_same_model_from_tables_too(fitted, tanks, small, threaded):
    same, other = small(), small(seed=1)
    same.fit(pd.DataFrame({"pump": tanks.u_train[:, 0]}), pd.Series(tanks.y_train[:, 0]), verbose=0)
    other.fit(tanks.u_train, tanks.y_train, verbose=0)
    expected = fitted.simulate(tanks.u_test[:9]).mean
    np.testing.assert_array_equal(
        same.simulate(pd.DataFrame({"x": "text", "pump": tanks.u_test[:9, 0]})).mean, expected
    )
    assert not np.allclose(other.simulate(tanks.u_test[:9]).mean, expected)
    with pytest.raises(ValueError, match=r"lacks the columns \['pump'\]"):
        same.simulate(pd.DataFrame({"valve": [1.0]}))


@pytest.mark.parametrize("variant", VARIANTS[1:])
def test_every_variant_learns(tanks, small, variant):
    recipe = (
        "auto" if variant in ("ss-ip2", "nystrom") else "paper"
    )  # their weights have priors of their own to refine under
    model = small(variant=variant, recipe=recipe, restarts=1, iterations=40)
    model.fit(tanks.u_train, tanks.y_train, verbose=0)
    assert rmse(model.simulate(tanks.u_test), tanks.y_test) < 0.4


def test_the_papers_options_are_respected(tanks, small):
    options = {
        "recipe": "paper",
        "restarts": 1,
        "iterations": 6,
        "pseudo_inputs": "zero",
        "lengthscale_init": "sqrt_range",
    }
    model = small(
        **options,
        kernel="matern32",
        input_horizon=2,
        recurrent_first_layer=False,
        per_step_variance=True,
        noise_variance=0.04,
    )
    model.fit(tanks.u_train, tanks.y_train, verbose=0)
    held = model.members[0].held
    assert held("0/pseudo_inputs").shape == (20, 2) and held("1/pseudo_inputs").shape == (20, 4)
    assert not np.any(held("0/pseudo_inputs"))
    np.testing.assert_allclose(np.exp(held("1/log_noise_variance")), 0.04)
    assert len(np.unique(model.latent_states.variance)) > 100


def test_the_default_recipe_respects_what_is_set(tanks, small):
    model = small(state_variance=0.2, noise_variance=0.03, recurrent_first_layer=True)
    model.fit(tanks.u_train, tanks.y_train, verbose=0)
    assert all(
        text.startswith("recurrent") and "from 0.2, noise 0.03" in text and "refined" not in text
        for text in model.report.members
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda u, y: (u * 1e-9, y * 1e-9),
        lambda u, y: (u * 1e9, y * 1e9),
        lambda u, y: (u + 1e6, y - 1e6),
        lambda u, y: (np.round(10 * u).astype(int), np.round(100 * y).astype("int16")),
        lambda u, y: (u, 2 * np.roll(u, 1)),
        lambda u, y: (u, np.where(np.arange(len(y))[:, None] % 5 == 2, np.nan, y)),
    ],
    ids=["tiny", "huge", "offset", "integers", "noiseless", "gaps"],
)
@both_families
def test_awkward_data_just_works(tanks, small, change, family):
    u, y = change(np.vstack(tanks[::2]), np.vstack(tanks[1::2]))
    model = small(family=family)
    model.fit(u[:250], y[:250], verbose=0)
    # Overflowing tanks on so short a record suit lags far better.
    assert rmse(model.simulate(u[250:]), y[250:]) < {"lag": 0.25, "state_space": 0.5}[family]


@pytest.mark.parametrize(("length", "constant"), [(5, ""), (12, ""), (60, "u"), (60, "y"), (60, "uy")])
def test_constant_columns_and_more_features_than_samples(tanks, small, length, constant):
    u, y = (x[:length] * (name not in constant) + 3 for name, x in zip("uy", tanks, strict=False))
    model = small(family=None)
    with pytest.warns(UserWarning, match="unchecked") if length < 20 else contextlib.nullcontext():
        model.fit(u, y, verbose=0)
    result = model.simulate(u)
    assert np.all(result.variance > 0) and np.abs(result.mean - y.mean()).max() < 0.01 + 2 * np.ptp(y)


def test_several_outputs_records_and_missing_values():
    data = kd.datasets.simulated("oven", train=330, test=100)
    u, y = np.hstack([data.u_train, np.ones((330, 1))]), data.y_train.copy()
    y[::3, 0] = y[40:60, 1] = np.nan
    model = kd.DRGP(1, 3, 20, restarts=2, iterations=60, family="lag")
    model.fit([u[:130], u[150:]], [y[:130], y[150:]], verbose=0)
    result = model.simulate(np.hstack([data.u_test, np.ones((100, 1))]))
    assert np.all(np.sqrt(np.mean(np.square(result.errors(data.y_test)), 0)) < 0.5 * data.y_test.std(0))
    assert model.latent_states.mean.shape == (310, 1, 2)
    model = kd.DRGP(1, 3, 20, recipe="paper", feedthrough=True, learn_noise=True)
    model.fit(u, y, verbose=0)
    noise = model.members[0].held("1/log_noise_variance")
    assert noise[1] > noise[0] + 1  # the second sensor is three times as noisy


@both_families
def test_no_inputs_means_forecasting(small, family):
    y = np.sin(np.arange(230) / 3) + 0.02 * np.random.default_rng(0).normal(size=230)
    model = small(family=family)
    model.fit(None, y[:200], verbose=0)
    assert rmse(model.simulate(steps=30), y[200:]) < 0.3
    assert rmse(model.simulate(steps=30, history=(None, y[:50])), y[50:80]) < 0.3
    with pytest.raises(ValueError, match="steps"):
        model.simulate(y)


@pytest.mark.parametrize(("system", "direct"), [("valve", True), ("spring", False)])
@both_families
def test_feedthrough_is_found_where_there_is_some(small, system, direct, family):
    data, model = kd.datasets.simulated(system, train=250, test=20), small(family=family)
    model.fit(data.u_train, data.y_train, verbose=0)
    first, second = (model.simulate(data.u_test[:1] + step).mean for step in (0, 0.3))
    assert (first != second).item() == direct


@both_families
def test_long_records_are_searched_in_part_and_finished_whole(small, monkeypatch, family):
    monkeypatch.setattr("keras_drgp.identify.holdout.SEARCH_LENGTH", 400)
    monkeypatch.setattr("keras_drgp.identify.holdout.PIECE", 200)
    monkeypatch.setattr("keras_drgp.recipes.families.lag.LENGTH", 300)
    data, model = kd.datasets.simulated(train=1200, test=100), small(family=family)
    model.fit(data.u_train, data.y_train, verbose=0)
    assert len(model.latent_states.mean) == 1200
    assert rmse(model.simulate(data.u_test), data.y_test) < 0.2


@pytest.mark.filterwarnings("default")
def test_a_model_that_does_not_beat_the_mean_says_so(small):
    u, y = np.random.default_rng(1).normal(size=(2, 200))
    with pytest.warns(UserWarning, match="does not beat the mean"):
        small(restarts=1).fit(u, y, verbose=0)


def test_a_state_continues_a_run_and_the_layer_call_agrees(mixed, tanks):
    whole, first = mixed.simulate(tanks.u_test[:20]), mixed.simulate(tanks.u_test[:7])
    joined = kd.Simulation.join([first, mixed.simulate(tanks.u_test[7:20], state=first.state)])
    unmeasured = mixed.filter(tanks.u_test[:20], np.full(20, np.nan))
    for other in (joined, unmeasured):
        np.testing.assert_allclose([other.mean, other.variance], [whole.mean, whole.variance], rtol=1e-9)
    np.testing.assert_allclose(
        mixed(tanks.u_test[None, :20])[0, :, :, :2], np.dstack([whole.mean, whole.variance]), rtol=1e-9
    )


def test_history_starts_anywhere_and_measurements_help(mixed, tanks):
    u, y = tanks.u_test, tanks.y_test
    started = mixed.simulate(u[90:100], history=(u[75:90], y[75:90]))
    assert rmse(started, y[90:100]) < 0.5 * rmse(mixed.simulate(u[90:100]), y[90:100])
    assert mixed.filter(u, y).score(y).nlpd < mixed.simulate(u).score(y).nlpd


def test_nothing_leaks_from_the_future(mixed, tanks):
    u, y = tanks.u_test[:30], tanks.y_test[:30]
    before = [w.copy() for w in mixed.get_weights()]
    later = np.arange(30)[:, None] >= 12
    base, changed = mixed.filter(u, y), mixed.filter(u + np.roll(later, 1) * later, y + later)
    np.testing.assert_array_equal([base.mean[:13], base.variance[:13]], [changed.mean[:13], changed.variance[:13]])
    assert base.mean[13] != changed.mean[13]
    for old, new in zip(before, mixed.get_weights(), strict=True):
        np.testing.assert_array_equal(old, new)


def test_trajectories_have_the_simulations_moments(mixed, tanks):
    result, drawn = mixed.simulate(tanks.u_test[:60]), mixed.sample(tanks.u_test[:60], 3000, seed=0)
    assert drawn.shape == (3000, 60, 1)
    assert np.max(np.abs(drawn.mean(0) - result.mean) / np.sqrt(result.variance)) < 0.25
    assert 0.8 < np.median(drawn.var(0) / result.variance) < 1.5
    np.testing.assert_array_equal(*(mixed.sample(tanks.u_test[:5], 2, seed=1) for _ in range(2)))


def test_variances_grow_on_unfamiliar_inputs(fitted, tanks):
    assert (
        fitted.simulate(tanks.u_test[:40] + 40).variance.mean() > 5 * fitted.simulate(tanks.u_test[:40]).variance.mean()
    )


def test_variances_stay_positive_and_finite_over_100000_steps(fitted, tanks):
    result = fitted.simulate(np.resize(np.vstack([tanks.u_test, 5 * tanks.u_test]), 100_000))
    assert np.all(np.isfinite(result.variance) & (result.variance > 0))
    np.testing.assert_allclose(result.variance[-400:-300], result.variance[-700:-600], rtol=1e-3)
    belief = fitted._layout().unpack(fitted._simulator().opened(result.state)).beliefs[0]
    assert np.linalg.eigvalsh(belief.covariance).min() > 0


def test_callbacks_see_a_usable_model_and_can_stop_the_fit(fitted, tanks, small, tmp_path, capsys):
    model, validation = small(), (tanks.u_test, tanks.y_test)
    callbacks = [
        keras.callbacks.EarlyStopping(min_delta=1e9, patience=1),
        keras.callbacks.ModelCheckpoint(tmp_path / "m.keras"),
    ]
    history = model.fit(tanks.u_train, tanks.y_train, validation_data=validation, callbacks=callbacks)
    assert isinstance(history, keras.callbacks.History) and len(history.history["val_rmse"]) == 2
    assert "2/5" in capsys.readouterr().out
    saved = keras.saving.load_model(tmp_path / "m.keras")
    np.testing.assert_array_equal(saved.simulate(tanks.u_test[:5]).mean, model.simulate(tanks.u_test[:5]).mean)
    model.fit(tanks.u_train, tanks.y_train, validation_data=validation, verbose=0)
    np.testing.assert_array_equal(model.simulate(tanks.u_test[:5]).mean, fitted.simulate(tanks.u_test[:5]).mean)


@pytest.mark.parametrize(("family", "after"), [("lag", 3), ("lag", 25), ("lag", 66), (None, 30)])
def test_ctrl_c_leaves_a_usable_model(tanks, small, monkeypatch, threaded, family, after):
    calls = itertools.count()

    def interrupt(job):
        if next(calls) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr("keras_drgp.training.job.Job.pause", interrupt)
    model = small(family=family)
    with pytest.raises(KeyboardInterrupt):
        model.fit(tanks.u_train, tanks.y_train, verbose=0)
    assert rmse(model.simulate(tanks.u_test), tanks.y_test) < 1  # better than the mean


ONES = np.ones(30)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: kd.DRGP().fit(ONES, ONES[1:]), "30 samples, but `y` has 29"),
        (lambda _: kd.DRGP().fit(np.r_[ONES, np.nan], np.r_[ONES, 1]), "NaN at row 30"),
        (lambda _: kd.DRGP().fit(np.r_[ONES, 1], np.r_[ONES, np.inf]), "infinity at row 30"),
        (lambda _: kd.DRGP().fit(ONES, ONES * np.nan), "NaN throughout"),
        (lambda _: kd.DRGP().fit(ONES[:10], ONES[:10]), "horizon of 10"),
        (lambda _: kd.DRGP().fit([ONES, ONES], [ONES]), "2 records"),
        (lambda _: kd.DRGP().fit(["a"] * 30, ONES), "real numbers"),
        (lambda _: kd.DRGP(recurrent_first_layer=False).fit(None, ONES), "must be recurrent"),
        (lambda _: kd.DRGP(variant="gp"), "Unknown variant 'gp'"),
        (lambda _: kd.DRGP(horizon=2.5), "`horizon` must be a whole number"),
        (lambda _: kd.DRGP(variant="nystrom", pseudo_inputs="zero"), "distinct"),
        (lambda _: kd.DRGP(variant="vss", family="linear"), "describes lag members"),
        (lambda model: model.fit(np.ones((30, 2)), ONES), "built for 1 input"),
        (lambda model: model.simulate(np.ones((30, 2))), "2 channels"),
        (lambda model: model.simulate(ONES, state=np.zeros(3)), "`.state` of an earlier result"),
        (lambda model: model.simulate(ONES, state=np.zeros(3), history=(ONES, ONES)), "not both"),
        (lambda model: model.simulate(ONES).interval(95), "between 0 and 1"),
        (lambda model: model(np.ones((30, 1))), "use `simulate`"),
    ],
)
def test_bad_input_is_named(fitted, mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake(fitted)


def test_simulating_before_fitting_is_named(fitted):
    for model in (kd.DRGP(), keras.models.clone_model(fitted)):
        with pytest.raises(RuntimeError, match="not been fitted"):
            model.simulate(ONES)


@pytest.mark.parametrize(
    ("settings", "length"),
    [
        ({"num_features": 200_000}, 30),
        ({"horizon": 50_000}, 60_000),
        ({"chunk_size": 10**8, "num_features": 1000}, 5_000_000),
    ],
)
def test_a_size_that_cannot_fit_is_refused_with_the_setting_to_change(settings, length):
    with pytest.raises(MemoryError, match=f"GB.*Lower `{next(iter(settings))}`"):
        kd.DRGP(**settings).fit(np.ones(length), np.ones(length))
