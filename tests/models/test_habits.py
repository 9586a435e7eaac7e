"""What users of Keras, scikit-learn and pandas do with a model."""

import keras
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import keras_drgp as kd


def test_tensorboard_logs_each_stage(small, tanks, tmp_path):
    model = small(recipe="paper", restarts=1, iterations=4, feedthrough=True)
    model.fit(*tanks[:2], validation_data=tanks[2:], callbacks=[keras.callbacks.TensorBoard(tmp_path)], verbose=0)
    assert b"epoch_loss" in b"".join(path.read_bytes() for path in (tmp_path / "train").iterdir())


def test_keras_methods_work_or_say_what_to_do(mixed, small, tanks, capsys):
    for name, fix in (("epochs", "`iterations`"), ("batch_size", "`chunk_size`"), ("shuffle", "help")):
        with pytest.raises(TypeError, match=fix):
            small().fit(*tanks[:2], **{name: 3})
    with pytest.warns(UserWarning, match="ignores `compile`"):
        small().compile("adam", "mse")
    assert mixed.evaluate(*tanks[2:]) == mixed.simulate(tanks.u_test).score(tanks.y_test)
    small().summary()
    mixed.summary()
    said = capsys.readouterr().out
    assert "not been fitted" in said and "state space" in said and "4 lags" in said


def test_scikit_learn_clones_it(mixed):
    copy = clone(mixed)
    assert copy.settings == mixed.settings and not copy.built
    assert copy.set_params(horizon=7).settings.horizon == 7
    with pytest.raises(ValueError, match="clone"):
        mixed.set_params(horizon=7)


def test_tables_keep_their_names_and_their_index(small):
    data, index = kd.datasets.simulated("oven", 150, 30), pd.date_range("2024-01-01", periods=180, freq="min")
    u, y = (pd.DataFrame(np.vstack(data[at::2]), index, names) for at, names in enumerate((["p", "q"], ["a", "b"])))
    model = small(family="linear", latent_width=2)
    model.fit(u[:150], y[:150], verbose=0)
    result = model.simulate(u[150:])
    assert result.score(y[150:][["b", "a"]]) == result.score(data.y_test)
    frame = result.to_frame(0.5)
    assert frame.index.equals(index[150:]) and frame["b high"].tolist() == result.interval(0.5)[1][:, 1].tolist()
    with pytest.raises(ValueError, match="lacks the columns"):
        result.score(y[150:].rename(columns={"a": "c"}))
    for uneven in (u.drop(index[9]), u[::-1]):
        with pytest.raises(ValueError, match="even steps"):
            model.simulate(uneven)
    months = pd.date_range("2010-01-01", periods=180, freq="MS")  # of 28 to 31 days
    model.fit(u.set_axis(months)[:150], y.set_axis(months)[:150], verbose=0)
    assert all(len(model.simulate(u.set_axis(months)[150:stop]).mean) == stop - 150 for stop in (152, 162))
