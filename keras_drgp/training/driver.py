"""A recipe's stages as Keras epochs: callbacks, progress, and a usable model after Ctrl-C."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import keras

from keras_drgp.training.job import Outcome, Progress


def drive(
    model: keras.Model,
    stages: Iterator[Progress],
    epochs: int,
    install: Callable[[Outcome], None],
    validate: Callable[[], dict[str, float]] | None,
    callbacks: Any,
    verbose: bool,
) -> keras.callbacks.History:
    """Run the stages. `install` puts an outcome into the model, which then is what callbacks see."""
    began = time.monotonic()
    if verbose:
        print(f"Fitting {model.name} in {epochs} stages", flush=True)
    latest, installed = next(stages), None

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
            latest = next(stages)
            if watched:
                synchronise()
            logs = latest.logs | (validate() if validate else {})
            if verbose:
                figures = "".join(f" - {name}: {value:.4g}" for name, value in logs.items())
                print(
                    f"{epoch + 1}/{epochs} {latest.title} - {time.monotonic() - began:.0f}s{figures}",
                    flush=True,
                )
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
