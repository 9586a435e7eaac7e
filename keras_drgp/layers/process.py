"""One GP's weights and config, which `SpectralGP` and `RecurrentGPCell` share."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_drgp.common.checks import check_choice, check_count, check_positive
from keras_drgp.common.spec import PROPAGATIONS, Spec
from keras_drgp.layers import terms
from keras_drgp.layers.base import GPLayer, Moments, add_constant, output_weights
from keras_drgp.layers.packed import marks
from keras_drgp.maths import gp, initial

_NOISE_STEP = 10.0  # Adam moves a weight by about its learning rate per step, and a log variance has far to go


class GaussianProcess(GPLayer):
    """This holds the weights of one GP with `units` outputs, which share their features.

    Those of format 1 are stored by position, and all later ones by name.
    """

    first_noise = initial.NOISE_VARIANCE

    def __init__(
        self,
        units: int,
        *,
        num_features: int,
        variant: str,
        kernel: str,
        learn_spectral_variance: bool,
        linear_mean: bool,
        propagation: str,
        noise_variance: float | None,
        stored_format: int | None = None,  # 1 for a layer that has only the weights of that format
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units = check_count("units", units)
        self.num_features = check_count("num_features", num_features)
        self.spec = Spec(variant, kernel)
        self.learn_spectral_variance = bool(learn_spectral_variance)
        self.linear_mean, self.stored_format = bool(linear_mean), stored_format
        self.propagation = check_choice("propagation", propagation, PROPAGATIONS)
        self.noise_variance = None if noise_variance is None else check_positive("noise_variance", noise_variance)
        self._names: tuple[str, ...] = ()
        self._later: tuple[str, ...] = ()

    def first_linear_mean(self, columns: int, rng: np.random.Generator) -> initial.Values:
        """Return the weights of the linear mean, as they start."""
        return {"linear_weights": np.zeros((columns + 1, self.units))}

    def linear(self) -> tf.Tensor:
        """Return the linear mean (Q + 1, D), whose last row is the bias."""
        return tf.convert_to_tensor(self.linear_weights)

    def create_weights(self, columns: int) -> None:
        """Start as suits standardised inputs, with a small random function that is nearly certain."""
        rng = self.generator()
        values = initial.random_gp(self.spec, self.num_features, columns, self.units, rng)
        values["log_noise_variance"][:] = np.log(self.noise_variance or self.first_noise)
        later = self.first_linear_mean(columns, rng) if self.linear_mean else {}
        fixed = [*initial.fixed(self.learn_spectral_variance)]
        if self.stored_format != 1:
            own = {"noise_is_set": np.array(float(self.noise_variance is not None))}
            own |= output_weights(self.units, self.output_form)
            later |= {"noise_shift": np.zeros(self.units)} | own
            fixed += own
        self._names, self._later = tuple(values), tuple(later)
        for name, value in (values | later).items():
            setattr(self, name, add_constant(self, name, value, trainable=name not in fixed))

    def parameters(self) -> gp.Parameters:
        """Return the weights as tensors, with a leading axis of 1."""
        found = {name: tf.convert_to_tensor(getattr(self, name)) for name in self._names}
        if self.linear_mean:
            found["linear"] = self.linear()
        if "noise_shift" in self._later:
            found["log_noise_variance"] += _NOISE_STEP * tf.convert_to_tensor(self.noise_shift)
        return {name: value[None] for name, value in found.items()}

    def assign(self, values: dict[str, Any]) -> None:
        """Set weights by name."""
        if "log_noise_variance" in values and "noise_shift" in self._later:
            values = values | {"noise_shift": np.zeros(self.units), "noise_is_set": np.ones(())}
            values |= {} if self.packs else {"learned_noise": np.zeros(self.units)}
        for name, value in values.items():
            getattr(self, name).assign(value)

    def predictor(self) -> gp.Predictor:
        """Return what a prediction needs, with a failed factorisation reported under this layer's name."""
        g = gp.predictor(self.spec, self.parameters())
        if g.kernel_inverse is None:
            return g
        message = f"Layer '{self.name}' could not factorise its kernel matrix, even with added jitter"
        return g._replace(kernel_inverse=tf.debugging.check_numerics(g.kernel_inverse, message))

    def attach_terms(self, trackers: terms.Trackers, num_data: int | None) -> None:
        """Add the KL terms to the loss."""

        def per_sample(kl: tf.Tensor) -> tf.Tensor:
            return kl * self.term_weight() / (num_data or terms.NOMINAL_NUM_DATA)

        trackers.attach("kl_weights", self.weight_mean, lambda: per_sample(gp.weight_kl(self.spec, self.parameters())))
        if self.spec.variational:
            trackers.attach("kl_spectrum", self.spectral_mean, lambda: per_sample(gp.spectrum_kl(self.parameters())))

    def term_weight(self) -> Any:
        """Return the weight on the bound's terms: 1 beside a log-likelihood, and that of `layers.plain` otherwise."""
        return 1.0 if self.packs else tf.convert_to_tensor(self.kl_weight)

    def add_inducing(self, layer: Any, found: Moments, mask: Any, training: bool | None) -> None:
        """Add the inducing-point term of a call of `layer`. A plain mean's is part of its variance instead."""
        if layer.output_form != "mean" and (layer.learns(training) or not training):

            def cost() -> tf.Tensor:
                return terms.inducing_cost(terms.masked_mean(found.gap, mask), found.noise)

            layer.term_trackers.add_inducing(layer, cost, training, self.term_weight())

    def output_mark(self, training: bool | None = None) -> marks.Mark | None:
        """Return the mark of a packed output, which asks the loss to start the noise unless that is set."""
        needs_noise = training and self.trainable and self.stored_format != 1 and self.noise_variance is None
        return marks.Mark(self if needs_noise else None, strict=self.stored_format != 1) if self.packs else None

    def start_noise(self, ratio: tf.Tensor) -> tf.Tensor:
        """Multiply the noise by a `ratio` (units,) unless it has been set, and return the factor that was applied."""
        is_set = tf.convert_to_tensor(self.noise_is_set)
        change = (1 - is_set) * tf.math.log(ratio)
        context = tf.distribute.get_replica_context()
        if context is not None and context.num_replicas_in_sync > 1:
            change = tf.math.log(context.all_reduce("MEAN", tf.exp(change)))
        self.log_noise_variance.assign_add(change)
        self.noise_is_set.assign(tf.ones_like(is_set))
        return tf.exp(change)

    def place(self, rows: np.ndarray) -> None:
        """Take the pseudo-inputs and length scales from examples (n, Q) of what the GP reads."""
        if rows.shape[1] != self.active.shape[0]:
            raise ValueError(f"The data given to `adapt` does not have the channels of layer '{self.name}'.")
        scales = initial.lengthscales(rows.std(0)) * rows.shape[1] ** 0.5
        points = initial.subset(rows, self.num_features, self.generator())
        if self.spec.periodic:  # the periods keep their ratio to the length scales
            self.inverse_periods.assign(self.inverse_periods * np.exp(self.log_lengthscales.numpy()) / scales)
        self.assign({"pseudo_inputs": points, "log_lengthscales": np.log(scales)})

    def _by_position(self) -> list[Any]:
        later = {id(getattr(self, name)) for name in self._later}
        return [each for each in self._trainable_variables + self._non_trainable_variables if id(each) not in later]

    def save_own_variables(self, store: Any) -> None:
        """Store the weights, and the propagation that they were trained under."""
        for position, weight in enumerate(self._by_position()):
            store[str(position)] = weight
        for name in self._later:
            store[name] = getattr(self, name)
        if self.built and self.stored_format != 1:
            store["propagation"] = np.array(PROPAGATIONS.index(self.propagation))

    def load_own_variables(self, store: Any) -> None:
        """Load the weights. Those of format 1 keep their numbers, under exact moments and a linear mean of zero."""
        keys, weights = set(store.keys()), self._by_position()
        later, first = {key for key in keys if not key.isdecimal()}, output_weights(self.units, self.output_form)
        optional = {"learned_noise", "kl_weight"}  # so that weights move between the forms of output
        if len(keys - later) != len(weights) or (
            later and later - optional != {*self._later, "propagation"} - optional
        ):
            raise ValueError(
                f"The stored weights do not fit layer '{self.name}'. Build it first, with the `variant`, `kernel` "
                "and `linear_mean` that it was saved with."
            )
        for position, weight in enumerate(weights):
            weight.assign(store[str(position)])
        for name in self._later:
            weight = getattr(self, name)
            weight.assign(
                store[name] if name in later else first.get(name, np.full(weight.shape, float(name == "noise_is_set")))
            )
        if weights:
            self.propagation = PROPAGATIONS[int(np.asarray(store["propagation"]))] if later else "joint"

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild this layer, with the format version."""
        names = ("units", "num_features", "learn_spectral_variance", "linear_mean", "propagation")
        own = {name: getattr(self, name) for name in (*names, "noise_variance", "stored_format")}
        return super().get_config() | own | {"variant": self.spec.variant, "kernel": self.spec.kernel}
