"""Smaller models of the same plant."""

import keras
import numpy as np
import pytest

import keras_drgp as kd
from keras_drgp.maths import gp, initial
from keras_drgp.models import pruning


def test_features_that_repeat_others_go_without_changing_a_function_or_its_doubt(rng):
    arch = kd.DRGP(hidden_layers=1, horizon=1, num_features=6).settings.architecture(1, 1)
    values, inputs = {"information": np.eye(6)[None]}, [rng.normal(size=(200, x.columns)) for x in arch.stages]
    for index, stage in enumerate(arch.stages):
        p = initial.random_gp(arch.spec, 6, stage.columns, 1, rng)
        p |= {name: np.concatenate([p[name][:2]] * 3) for name in ("spectral_mean", "phases", "pseudo_inputs")}
        values |= {f"{index}/{name}": x for name, x in (p | {"weight_scale": rng.normal(size=(1, 6, 6))}).items()}

    def moments(values):
        p = initial.layer(values, 0)
        features = gp.features(arch.spec, p)
        basis = np.sqrt(features.power) * np.asarray(gp.wave(*gp.polar(features, 2 * inputs[0])))
        return np.c_[basis @ p["weight_mean"], np.linalg.norm(basis @ np.triu(p["weight_scale"][0]), axis=1)]

    fewer = pruning.pruned(arch, values, inputs, 2)
    assert fewer["0/phases"].shape == (2,) and fewer["information"].shape == (1, 2, 2)
    np.testing.assert_allclose(moments(fewer), moments(values), atol=1e-3)


@pytest.fixture(scope="module")
def compact(mixed):
    return mixed.compact(0.5)


def test_a_compact_model_is_smaller_within_its_tolerance_and_no_surer(mixed, compact, tanks):
    whole, smaller = (each.simulate(tanks.u_test) for each in (mixed, compact))
    assert compact.count_params() < mixed.count_params() / 2 and "made compact" in str(compact.report)
    assert smaller.score(tanks.y_test).rmse < 1.5 * whole.score(tanks.y_test).rmse
    assert 0.8 < np.sqrt(np.median(smaller.variance / whole.variance)) < 2
    assert compact.filter(tanks.u_test, tanks.y_test).score(tanks.y_test).coverage > 0.85
    with pytest.raises(ValueError, match="state"):
        compact.simulate(tanks.u_test, state=whole.state)


def test_with_no_room_it_is_a_copy(fitted, tanks):
    copy = fitted.compact(1e-9)
    np.testing.assert_array_equal(copy.simulate(tanks.u_test).interval(), fitted.simulate(tanks.u_test).interval())
    assert copy is not fitted and copy.metadata is not fitted.metadata


def test_lag_members_lose_features_and_can_still_be_stored_and_updated(fitted, tanks, tmp_path):
    fitted.save(tmp_path / "whole.keras")
    smaller = keras.saving.load_model(tmp_path / "whole.keras").compact(0.5)
    smaller.save(tmp_path / "smaller.keras")
    loaded = keras.saving.load_model(tmp_path / "smaller.keras")
    assert loaded.members[0].arch.num_features < fitted.members[0].arch.num_features
    np.testing.assert_array_equal(loaded.simulate(tanks.u_test).mean, smaller.simulate(tanks.u_test).mean)
    update = loaded.update(tanks.u_test, tanks.y_test)
    assert update.after.rmse < update.before.rmse < 1.5 * fitted.evaluate(tanks.u_test, tanks.y_test).rmse


def test_a_model_without_its_samples_asks_for_some(fitted, small, tanks):
    bare = small()
    bare.set_weights(fitted.get_weights())
    with pytest.raises(ValueError, match=r"compact\(data="):
        bare.compact()
    with pytest.raises(ValueError, match="longer record"):
        bare.compact(data=(tanks.u_test[:10], tanks.y_test[:10]))
    assert bare.compact(0.5, data=tanks[2:]).count_params() < bare.count_params()
