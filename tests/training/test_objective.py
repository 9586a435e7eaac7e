import numpy as np
import pytest

import keras_drgp as kd
from keras_drgp.common.clock import Timing
from keras_drgp.common.limits import Limits
from keras_drgp.common.spec import Spec
from keras_drgp.common.wiring import Architecture
from keras_drgp.identify.series import Series
from keras_drgp.maths import tracing
from keras_drgp.models import fitting
from keras_drgp.recipes.fitting import Task
from keras_drgp.recipes.outcome import Outcome
from keras_drgp.training import lag
from keras_drgp.training.candidate import Candidate
from keras_drgp.training.cluster import Cluster
from keras_drgp.training.job import Job
from keras_drgp.training.objective import Objective


def problem(spec=None, per_step=False, lengths=(17, 14), layers=1):
    rng = np.random.default_rng(0)
    arch = Architecture(
        spec or Spec(), 2, 2, layers, horizon=2, input_horizon=3, num_features=5, width=2, feedthrough=True
    )
    u, y = ([rng.normal(size=(n, 2)) for n in lengths] for _ in range(2))
    y[0][5, 1] = y[-1][7, 0] = np.nan
    data = Series.join(u, y)
    values = lag.initial_values(arch, data, lag.Start(0.1, 0.2, per_step=per_step), rng)
    values["log_state_variance"] += 0.3 * rng.normal(size=values["log_state_variance"].shape)
    return arch, data, values


def assert_same(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found[0], expected[0], rtol=tolerance)
    for name, gradient in expected[1].items():
        np.testing.assert_allclose(
            found[1][name], gradient, atol=tolerance * (1 + np.abs(gradient).max()), rtol=0, err_msg=name
        )


@pytest.mark.parametrize(
    ("spec", "per_step"),
    [
        (Spec(), False),
        (Spec(), True),
        (Spec("vss-ip2", "spectral_mixture"), False),
        (Spec("vss"), True),
        (Spec("nystrom"), True),
    ],
    ids=str,
)
def test_gradients_agree_with_finite_differences(spec, per_step):
    arch, data, values = problem(spec, per_step)
    objective, rng = Objective(arch, data), np.random.default_rng(1)
    gradient = objective(values)[1]
    for name, value in values.items():
        direction = rng.normal(size=value.shape)
        ahead, behind = (objective(values | {name: value + step * direction})[0].sum() for step in (1e-5, -1e-5))
        assert np.sum(gradient[name] * direction) == pytest.approx((ahead - behind) / 2e-5, rel=1e-5, abs=1e-5), name


@pytest.mark.parametrize("per_step", [False, True])
def test_chunks_change_nothing(per_step):
    arch, data, values = problem(per_step=per_step)
    assert_same(Objective(arch, data, chunk_size=6)(values), Objective(arch, data)(values))


def test_the_fast_path_is_the_general_one_at_equal_variances():
    arch, data, values = problem()
    objective = Objective(arch, data)
    terms, gradient = objective(values | {"log_state_variance": np.repeat(values["log_state_variance"], len(data), 0)})
    gradient["log_state_variance"] = gradient["log_state_variance"].sum(0, keepdims=True)
    assert_same(objective(values), (terms, gradient))


def test_no_lag_crosses_the_border_between_records():
    arch, data, values = problem()
    order = np.r_[17:31, :17]
    swapped = Series(data.u[order], data.y[order], data.age[order])
    found = Objective(arch, swapped)(values | {"state_mean": values["state_mean"][order]})[0]
    np.testing.assert_allclose(found, Objective(arch, data)(values)[0], rtol=1e-12)
    joined = Objective(arch, Series.join([data.u], [data.y]))(values)[0]
    assert abs(joined.sum() - found.sum()) > 1


def test_new_lengths_are_not_traced_again():
    Objective(*problem()[:2])(problem()[2])
    before = set(tracing._GRAPHS)
    arch, data, values = problem(lengths=(40, 9, 12))
    Objective(arch, data)(values)
    assert set(tracing._GRAPHS) == before


def test_a_failed_factorisation_names_its_layer():
    arch, data, values = problem()
    values["1/log_lengthscales"][0] = np.nan
    with pytest.raises(FloatingPointError, match="Layer 'output'"):
        lag.stage(Objective(arch, data), values, lag.Start(0.1), 3)


def test_staged_freezing_moves_only_what_it_should():
    arch, data, values = problem()

    def moved(choice, warm_up):
        after = lag.stage(Objective(arch, data), values, choice, 3, warm_up)
        return {name.split("/")[-1] for name in values if not np.array_equal(values[name], after[name])}

    first = {"state_mean", "spectral_mean", "log_lengthscales"}
    assert moved(lag.Start(0.1, learn_noise=True), True) == first
    assert moved(lag.Start(0.1), False) == first | {"log_state_variance"}
    assert moved(lag.Start(0.1, learn_noise=True), False) >= {"log_noise_variance", "log_signal_variance"}


@pytest.mark.parametrize("name", ["drive_ss", "drive_vss", "drive_ss_nonrec", "dryer_ss", "dryer_vss"])
def test_the_authors_models_give_their_stored_bound_and_simulation(reference, name):
    stored, record = dict(np.load(reference / f"{name}.npz")), kd.datasets.load(name.split("_")[0])
    layers = stored["state_mean"].shape[1]
    model = kd.DRGP(layers, 10, 100, name.split("_")[1], recipe="paper", recurrent_first_layer="nonrec" not in name)
    values = {"state_mean": stored["state_mean"], "log_state_variance": np.log(stored["state_variance"])}
    for index in range(layers + 1):
        p = {key.removeprefix(f"layer{index}_"): value for key, value in stored.items()}
        own = {key: p[key] for key in ("spectral_mean", "pseudo_inputs", "phases")}
        own |= {"log_lengthscales": np.log(p["lengthscales"]), "active": np.ones_like(p["lengthscales"])}
        own |= {
            "log_signal_variance": np.log(p["signal_variance"]),
            "log_noise_variance": np.log([p["noise_variance"]]),
        }
        if "vss" in name:
            own |= {"log_spectral_variance": np.log(p["spectral_variance"][0]), "prior_variances": np.ones(100)}
        values |= {f"{index}/{key}": value for key, value in own.items()}
    units = [f(x) for x in record[:2] for f in (lambda x: x.mean(0), lambda x: x.std(0, ddof=1))]
    data = Series.join([(record.u_train - units[0]) / units[1]], [(record.y_train - units[2]) / units[3]])
    arch = model.settings.architecture(1, 1)
    objective = Objective(arch, data)
    assert objective(values)[0].sum() == pytest.approx(stored["bound"], rel=1e-6)

    best = Candidate(arch, objective.with_weights(values), "", np.zeros(1))
    task = Task(Job(arch, model.settings, data, Cluster(), None), units, ())
    fitting.install(model, task, [None, None], Timing(), Limits(), Outcome([best], np.ones(1), []))
    found = model.simulate(record.u_test, propagation="diagonal")
    np.testing.assert_allclose(found.mean[:, 0], stored["simulation_mean"], rtol=1e-6)
    np.testing.assert_allclose(found.variance[:, 0], stored["simulation_variance"], rtol=1e-6)
