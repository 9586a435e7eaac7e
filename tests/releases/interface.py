"""The public interface as plain data: names, arguments, defaults, flags and serving signatures."""

import argparse
import dataclasses
import inspect

import tensorflow as tf

import keras_drgp as kd
from keras_drgp.cli import arguments

KERAS_OWN = {"build", "call", "compute_mask", "compute_output_shape", "compute_output_spec", "update_state"}
LAYER_METHODS = {"adapt", "get_config", "from_config", "get_initial_state", "reset_state", "reset_states"}


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def _describe(name, thing):
    if inspect.ismodule(thing):
        for each in thing.__all__:
            yield from _describe(f"{name}.{each}", getattr(thing, each))
    elif inspect.isclass(thing):
        yield name, _parameters(thing.__init__ if "__init__" in dir(thing) and not issubclass(thing, tuple) else thing)
        own = {key for base in thing.__mro__ if base.__module__.startswith("keras_drgp") for key in vars(base)}
        own = own & LAYER_METHODS if ".layers." in name else own - KERAS_OWN
        for key in sorted(key for key in own if not key.startswith("_")):
            member = getattr(thing, key)
            yield f"{name}.{key}", _parameters(member) if inspect.isroutine(member) else []
        for field in dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ():
            yield f"{name}.{field.name}", []
    else:
        yield name, _parameters(thing) if callable(thing) else []


def names():
    """Every public name with its parameters, each as [name, kind, default]."""
    return dict(_describe("kd", kd))


def flags():
    """Each command's flags and positional arguments, with their choices."""
    (commands,) = (a for a in arguments.parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {flag: list(a.choices or ()) for a in command._actions for flag in a.option_strings or [a.dest]}
        for name, command in commands.choices.items()
    }


def signatures(folder):
    """The type and rank of each input and output of an export."""

    def described(specs):
        return {name: [spec.dtype.name, spec.shape.rank] for name, spec in specs.items()}

    return {
        name: {"in": described(f.structured_input_signature[1]), "out": described(f.structured_outputs)}
        for name, f in tf.saved_model.load(str(folder)).signatures.items()
    }
