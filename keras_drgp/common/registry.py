"""Lets `keras.saving.load_model` find the package's classes, although importing the package does not import Keras."""

import importlib.abc
import importlib.util
import sys
from typing import Any

_MODULES = ("layers", "layers.losses", "layers.metrics", "models.drgp")
NAMES = (
    "DRGP SpectralGP RecurrentGP RecurrentGPCell DeepRecurrentGP ModalGP StateSpaceGP HybridGP Mixture "
    "Mean Rescale Add Concatenate GaussianNLL RMSE NLPD Coverage"
)


def _load() -> None:
    for name in _MODULES:
        importlib.import_module(f"keras_drgp.{name}")


class _StandIn:
    """A stand-in is registered under a class's name, and imports that class when Keras asks for one."""

    def __init__(self, name: str) -> None:
        self.name = name

    def from_config(self, config: dict[str, Any]) -> Any:
        _load()  # Keras has a copy of the registry by now, which still holds this stand-in
        return sys.modules["keras"].saving.get_custom_objects()[self.name].from_config(config)


class _AfterKeras(importlib.abc.MetaPathFinder):
    """This import hook waits for Keras. The classes cannot be imported then, since one of them may be the importer."""

    busy = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "keras" or self.busy:
            return None
        self.busy = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.busy = False
        if spec is not None:
            execute = spec.loader.exec_module

            def then_register(module: Any) -> None:
                execute(module)
                for each in (f"keras_drgp>{each}" for each in NAMES.split()):
                    module.saving.get_custom_objects().setdefault(each, _StandIn(each))
                if self in sys.meta_path:
                    sys.meta_path.remove(self)

            spec.loader.exec_module = then_register
        return spec


def register() -> None:
    """Register the classes now if Keras is imported, or else as soon as it is."""
    if "keras" in sys.modules:
        _load()
    else:
        sys.meta_path.insert(0, _AfterKeras())
