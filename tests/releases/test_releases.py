"""What each release stored still opens and gives its numbers, and what it offered is still there."""

import json
import pickle
import shutil
from pathlib import Path

import interface
import keras
import numpy as np
import pytest
import write

import keras_drgp as kd
from keras_drgp.common.records import pairs
from keras_drgp.recipes import auto, fitting

FOLDERS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdecimal())
IN_CHECKPOINT = {"1": {"lag"}, "2": {"linear", "state_space"}, "3": {"linear", "state_space", "modal", "lag"}}
NEW_DEFAULTS = {("kd.DRGP.simulate", "propagation")}  # now the model's own, which for a stored one is the old default


@pytest.fixture(params=FOLDERS, ids=lambda path: f"format {path.name}")
def folder(request):
    return request.param


@pytest.fixture
def numbers(folder):
    return dict(np.load(folder / "numbers.npz"))


def assert_close(found, expected, name=""):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", ["mixture", *write.VARIANTS])
def test_models_give_their_numbers(folder, numbers, name):
    model = keras.saving.load_model(folder / f"{name}.keras")
    assert (model.input_names, model.output_names) == (("pump",), ("level",))
    for key, found in write.answers(model, numbers["u"], numbers["y"]).items():
        assert_close(found, numbers[f"{name}/{key}"], key)


@pytest.mark.parametrize("file", ["mixture.weights.h5", "mixture.keras"])
def test_weights_load_into_a_new_model_which_takes_the_state_and_saves_again(folder, numbers, file, tmp_path):
    model = kd.DRGP(**write.SMALL)
    model.load_weights(folder / file)
    model.save(tmp_path / "again.keras")
    for each in (model, keras.saving.load_model(tmp_path / "again.keras")):
        later = each.simulate(numbers["u"][9:], state=numbers["state"])
        assert_close([later.mean, later.variance], numbers["after_state"])


def test_pickles(folder, numbers):
    model, simulation, scores, report = pickle.loads((folder / "pickled.pkl").read_bytes())
    assert_close(model.simulate(numbers["u"]).mean, numbers["ss/simulate"][0])
    assert simulation.score(numbers["y"][:9]) == pytest.approx(scores) and len(simulation.to_frame()) == 9
    assert report.members[0] in str(report)


def test_hybrids_load_whole_or_as_weights_into_layers_with_the_old_arguments(folder, numbers, tmp_path):
    loaded, fresh, again, x = (
        keras.saving.load_model(folder / "hybrid.keras"),
        write.hybrid(),
        write.hybrid(),
        numbers["x"],
    )
    fresh.load_weights(folder / "hybrid.weights.h5")
    fresh.save_weights(tmp_path / "again.weights.h5")
    again.load_weights(tmp_path / "again.weights.h5")
    for model in (loaded, fresh, again):
        assert_close(model(x), numbers["hybrid"])
    assert loaded.evaluate(x, x, verbose=0)[0] == pytest.approx(numbers["hybrid_loss"], rel=1e-5)


def test_a_model_inside_a_hybrid(folder, numbers, mixed):
    fresh = keras.Sequential(
        [
            keras.Input((None, 1), dtype="float64"),
            kd.DRGP.from_config(mixed.get_config() | write.SMALL | {"restarts": None}),
            kd.layers.SpectralGP(num_features=4),
        ]
    )
    fresh.load_weights(folder / "nested.weights.h5")
    for model in (keras.saving.load_model(folder / "nested.keras"), fresh):
        assert_close(model(numbers["u"][None]), numbers["nested"])


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda path: f"format {path.name}")
def test_stateful_layers_go_on_from_where_they_were_saved(folder, numbers):
    found = kd.predict(keras.saving.load_model(folder / "stateful.keras"), numbers["u_train"][None, 20:30])
    np.testing.assert_allclose([found.mean, found.variance], numbers["stateful"], rtol=1e-5)


def test_a_checkpoint_is_kept_and_gives_its_members_as_starts(folder, numbers, tmp_path):
    shutil.copytree(folder / "checkpoint", tmp_path, dirs_exist_ok=True)
    settings, files = kd.DRGP(**write.SMALL, restarts=2).settings, {x: x.read_bytes() for x in tmp_path.iterdir()}
    job = fitting.task(settings, pairs(numbers["u_train"], numbers["y_train"]), folder=tmp_path).job
    search = auto.Search(job)
    search.fit_linear()
    search.start(["state_space", "modal", "lag"])
    starts = [*((each.family, each.member) for each in search.pool), *search.running]
    inherited = [(family, member) for family, member in starts if member.number >= auto.INHERITED]
    assert len(inherited) == len(job.checkpoint.earlier)
    assert {family for family, _ in inherited} == IN_CHECKPOINT[folder.name]
    search.running = [each for each in search.running if each[1].number >= auto.INHERITED]
    search.compete(0)
    for family in IN_CHECKPOINT[folder.name]:
        assert min(x.score for x in search.pool if x.family == family and x.member.number >= auto.INHERITED) < np.log(
            0.7
        )
    assert files == {path: path.read_bytes() for path in files} and list(tmp_path.glob("*/stage-*.npz"))


def test_a_fine_tuned_state_space_model_of_format_2_gives_its_numbers_and_takes_its_state():
    model, numbers = (
        keras.saving.load_model(FOLDERS[1] / "tuned_state_space.keras"),
        np.load(FOLDERS[1] / "tuned_state_space.npz"),
    )
    model = model if isinstance(model, kd.DRGP) else model.layers[0]
    for key, found in write.answers(model, numbers["u"], numbers["y"]).items():
        assert_close(found, numbers[key], key)
    later = model.simulate(numbers["u"][9:], state=numbers["state"])
    assert_close(later.mean, numbers["after_state"])


def test_names_and_arguments(folder):
    now = interface.names()
    for name, then in json.loads((folder / "interface.json").read_text())["names"].items():
        found = {each[0]: each for each in now[name]}
        positional = [each[0] for each in then if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert list(found)[: len(positional)] == positional, name
        for key, kind, default in then:
            same = default in (None, found[key][2]) or (name, key) in NEW_DEFAULTS  # a required one may gain a default
            assert found[key][1] == kind and same, (name, key)
        added = [each for key, each in found.items() if key not in {each[0] for each in then}]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_flags(folder):
    now = interface.flags()
    for command, flags in json.loads((folder / "interface.json").read_text())["flags"].items():
        assert all(set(choices) <= set(now[command][flag]) for flag, choices in flags.items()), command
