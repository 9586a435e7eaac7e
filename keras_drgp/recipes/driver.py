"""A recipe's stages as Keras epochs: callbacks, progress, and a usable model after Ctrl-C."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras

from keras_drgp.recipes.outcome import Epoch, Outcome, Progress


def _duration(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def _line(stages: Sequence[Epoch], epoch: int, title: str, seconds: float, logs: dict[str, float]) -> str:
    """Say what a stage found, and how long the others should take."""
    done, left = (sum(stage.effort for stage in part) for part in (stages[: epoch + 1], stages[epoch + 1 :]))
    figures = [f"{name} {value:.4g}" for name, value in logs.items() if name.startswith("val_")]
    error = logs.get("simulation_error")
    figures.insert(
        0, f"loss {logs['loss']:.4g}" if error is None else f"error {100 * error:.3g}% of the outputs' spread"
    )
    estimate = f", about {_duration(seconds * left / done)} left" if left else ""
    return f"{epoch + 1}/{len(stages)} {title}: {', '.join(figures)} ({_duration(seconds)} so far{estimate})"


def drive(
    model: keras.Model,
    reports: Iterator[Progress],
    stages: Sequence[Epoch],
    install: Callable[[Outcome], None],
    validate: Callable[[], dict[str, float]] | None,
    callbacks: Any,
    verbose: bool,
) -> keras.callbacks.History:
    """Run the stages. `install` puts an outcome into the model, which then is what callbacks see."""
    began, epochs = time.monotonic(), len(stages)
    if verbose:
        print(
            f"Fitting {model.name} in {epochs} stages. The first takes longest to start, while it compiles.", flush=True
        )
    latest, installed = next(reports), None

    def synchronise() -> None:
        nonlocal installed
        if installed is not latest:
            install(latest.outcome())
            installed = latest

    watched = bool(callbacks) or validate is not None
    listeners = keras.callbacks.CallbackList(
        callbacks, add_history=True, model=model, epochs=epochs, steps=1, verbose=0
    )
    model.stop_training, logs = False, {}
    try:
        if callbacks:
            synchronise()
        listeners.on_train_begin()
        for epoch in range(epochs):
            listeners.on_epoch_begin(epoch)
            listeners.on_train_batch_begin(0)
            latest = next(reports)
            if watched:
                synchronise()
            logs = latest.logs | (validate() if validate else {})
            if verbose:
                print(_line(stages, epoch, latest.title, time.monotonic() - began, logs), flush=True)
            listeners.on_train_batch_end(0, logs)
            listeners.on_epoch_end(epoch, logs)
            if model.stop_training:
                break
        synchronise()
    except KeyboardInterrupt:
        synchronise()
        raise
    listeners.on_train_end(logs)
    return model.history
