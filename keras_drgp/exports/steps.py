"""One time step of a model, as a function of tensors with the served signature's meaning."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_drgp.common.results import half_width
from keras_drgp.exports import guards, ports, program
from keras_drgp.exports.guards import Outputs
from keras_drgp.exports.signatures import Signatures
from keras_drgp.layers import stepping
from keras_drgp.layers.members import Member
from keras_drgp.layers.packed import marks
from keras_drgp.layers.stepping import Kind
from keras_drgp.maths import loop
from keras_drgp.models.simulator import fingerprint


class Layout(NamedTuple):
    """A layout says how a Keras model's own inputs and output relate to those of its step.

    The step's `u` holds all inputs but the `measured` one, which is its `y`. Its results are flat.
    """

    form: str  # "series" has a result for each step, and "last" only the last step's. A whole "window" is one step
    inputs: dict[str, tuple[int | None, ...]]  # each one's shape, without the batch
    output: tuple[int, ...]  # the shape of a result, without the batch and any time
    measured: str | None = None

    def sizes(self) -> dict[str, int]:
        """Return how many numbers of `u` each input has."""
        shapes = {name: x if self.form == "window" else x[-1:] for name, x in self.inputs.items()}
        return {name: int(np.prod(np.array(x))) for name, x in shapes.items() if name != self.measured}


class Step(NamedTuple):
    """A step's `function(u, y, state)` maps float64 (B, 1, inputs), (B, 1, outputs) and (B, size) to named tensors."""

    function: Callable[..., Outputs]
    first_state: np.ndarray
    u: np.ndarray  # a usual input, (inputs,)
    y: np.ndarray  # likewise, (outputs,)
    metadata: dict[str, Any]
    cold_state: np.ndarray | None = None  # of a plant of which nothing is known, if the model has one
    layout: Layout | None = None  # unless the model maps one series to another
    input_scale: Any = 1.0  # by which a usual input varies

    def translated(self) -> program.Program:
        """Translate the step to array operations on one row."""
        examples = {"u": self.u[None, None], "y": self.y[None, None], "state": self.first_state[None]}
        return program.translate(self.function, examples)


def _intervals(simulated: float, filtered: float) -> dict[str, Any]:
    """Return what a client needs to make an interval, from the degrees of freedom. None stands for a Gaussian's."""
    degrees = {"simulate": simulated, "filter": filtered}
    return {
        "degrees_of_freedom": {name: each if np.isfinite(each) else None for name, each in degrees.items()},
        "half_width_95": {name: half_width(0.95, each) for name, each in degrees.items()},
    }


def _measured_input(model: keras.Model, names: list[str]) -> str | None:
    """Return the name of the input that a layer takes as its `measured` outputs."""
    if not isinstance(model, keras.Function):
        return None
    given = [node.arguments.kwargs.get("measured") for node in stepping.nodes_of(model)]
    return next((name for name, x in zip(names, model.inputs, strict=True) if any(x is y for y in given)), None)


def _takes_measurements(model: keras.Model) -> bool:
    """Tell whether a model of one input ends in a layer that a measured `y` can correct."""
    last = model.layers[-1]
    if isinstance(last, keras.Sequential):
        return _takes_measurements(last)
    if isinstance(model, keras.Function) and model.operations[-1] is not last:
        return False
    return isinstance(last, Member) and last.return_sequences and last.output_form != "pair"


def _whole_window(model: keras.Model, inputs: ports.Inputs) -> stepping.Link:
    """Make one step of a whole model of fixed shapes, with its loops written out."""

    def apply(_: list[tf.Tensor], tensors: list[tf.Tensor], **__: Any) -> Any:
        with loop.unrolled(), ports.stock_layers_with(model, unroll=True, use_cudnn=False):
            return model(inputs.packed(tensors)), []

    return stepping.Link(apply, [], lambda _: [], Kind.STATIC)


def _linked(model: keras.Model, inputs: ports.Inputs) -> tuple[stepping.Link, str]:
    """Return a model as a link, and its form. One that has no step goes as a whole window, if its shapes are fixed."""
    shapes = list(inputs.shapes.values())
    kinds = [Kind.SERIES if len(x) == 2 else Kind.STATIC for x in shapes]
    if not hasattr(model, "input_shape") or max(map(len, shapes)) > 2:
        raise ValueError(
            "This export needs a sequential or functional model of inputs (batch, [time,] channels). Export a "
            "SavedModel instead."
        )
    if len(shapes) > 1 and Kind.SERIES not in kinds:
        return _whole_window(model, inputs), "window"
    try:
        link = stepping.link(model, kinds)
    except ValueError as error:
        if any(None in x for x in shapes):
            raise ValueError(f"{error} Give the `Input` a fixed length, or export a SavedModel instead.") from None
        return _whole_window(model, inputs), "window"
    return link, "last" if link.kind is Kind.LAST else "series"


def _output_shape(model: keras.Model, has_time: bool) -> tuple[int, ...]:
    output = model.outputs[0]
    shape = output.shape[:-1] if marks.is_moments(output) else output.shape
    shape = tuple(shape[2:] if has_time else shape[1:])
    if None in shape:
        raise ValueError(f"The model's output has the open shape {output.shape}. Give the `Input` a fixed length.")
    return shape


def _of_network(model: keras.Model) -> Step:
    inputs = ports.inputs_of(model)
    link, form = _linked(model, inputs)
    measured = _measured_input(model, list(inputs.shapes)) if form != "window" else None
    layout = Layout(form, inputs.shapes, _output_shape(model, link.kind is Kind.SERIES), measured)
    if measured is not None and inputs.shapes[measured][-1:] != layout.output:
        raise ValueError(f"Input '{measured}' must measure the model's own outputs. Export a SavedModel instead.")
    corrected = form == "series" and len(inputs.shapes) == 1 and _takes_measurements(model)
    own, sizes = fingerprint(hashlib.sha256(), [each.numpy() for each in model.weights]), layout.sizes()
    channels, outputs = sum(sizes.values()), int(np.prod(layout.output))
    # The state begins with the last inputs, which stand in for one that is not finite. A window has none before it.
    parts = [np.zeros(0 if form == "window" else channels), *(x[0].numpy() for x in link.first(1))]
    first, seal = np.concatenate([*parts, own]), guards.Seal(sum(map(len, parts)), own)

    def tensors(u: tf.Tensor, y: Any) -> list[tf.Tensor]:
        """Return the model's own inputs."""
        given = dict(zip(sizes, tf.split(u, list(sizes.values()), -1), strict=True))
        if form == "window":
            return [tf.reshape(given[name], [-1, *shape]) for name, shape in inputs.shapes.items()]
        return [y if n == measured else given[n] if len(x) == 2 else given[n][:, 0] for n, x in inputs.shapes.items()]

    def function(u: tf.Tensor, y: Any, state: tf.Tensor) -> Outputs:
        cold = tf.broadcast_to(first[: seal.size], [tf.shape(u)[0], seal.size])
        state, status = seal.opened(state, cold)
        status += guards.input_status(u)
        held, *states = tf.split(state, list(map(len, parts)), 1)
        if form != "window":
            u = guards.held(u, held)
            held = u[:, 0]
        if y is not None:
            y, of_y = guards.usable(y, u)
            status += of_y
        with ports.exporting():
            given = tensors(u, y)
            x = given[0] if isinstance(model, keras.Sequential) and form != "window" else given
            output, following = link.apply(states, x, measured=y if corrected else None)
            found = ports.results(model, output)
        found = {name: tf.reshape(tf.cast(each, tf.float64), [-1, 1, outputs]) for name, each in found.items()}
        return seal.closed(found, tf.concat([held, *following], 1), cold, status)

    metadata: dict[str, Any] = {"name": model.name, "measures": corrected or measured is not None}
    metadata |= _intervals(np.inf, np.inf)
    if form == "series" and len(inputs.shapes) == 1:
        return Step(function, first, np.zeros(channels), np.zeros(outputs), metadata)
    metadata |= {"form": form, "input_sizes": sizes, "output_shape": layout.output}
    return Step(function, first, np.zeros(channels), np.zeros(outputs), metadata, layout=layout)


def of(model: Any) -> Step:
    """Return the step of a fitted `DRGP`, or of a Keras model."""
    if not hasattr(model, "simulate"):
        return _of_network(model)
    simulator = model._simulator()
    signatures, frame = Signatures(simulator), simulator.frame
    names = {"inputs": model.input_names, "outputs": model.output_names, "sample_time": model.metadata.get("step")}
    intervals = _intervals(*map(simulator.degrees_of_freedom, (False, True)))
    if simulator.limits.exist:  # the step gives the interval itself
        intervals = {"limits": simulator.limits.config()}
    return Step(
        lambda u, y, state: signatures.step(u, state, y),
        np.r_[frame.end_state, simulator.fingerprint],
        frame.input_centre.numpy(),
        simulator.usual_output[0],
        names | {"name": model.name, "measures": True} | intervals,
        np.r_[frame.typical_state, simulator.fingerprint],
        input_scale=frame.input_scale.numpy(),
    )
