"""GPflow, GPy, jax-sysid and Chronos-2, in an environment of their own: python peers.py TASK IN.npz OUT.npz."""

import sys
import time

import numpy as np


def median_seconds(function, repeats: int) -> float:
    function()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def bounds(samples, features, columns) -> dict:
    """The time of one BayesianGPLVM bound with its gradient for each number of columns, added up."""
    import gpflow
    import GPy
    import tensorflow as tf

    rng, in_gpflow, in_gpy = np.random.default_rng(0), [], []
    for count in columns.tolist():
        y, x, z = rng.normal(size=(samples, 1)), rng.normal(size=(samples, count)), rng.normal(size=(features, count))
        variance, scales = np.full_like(x, 0.05), np.full(count, 5.0)
        kernel = gpflow.kernels.SquaredExponential(lengthscales=scales)
        in_gpflow.append(gpflow.models.BayesianGPLVM(y, x, variance, kernel, inducing_variable=z))
        kernel = GPy.kern.RBF(count, lengthscale=scales, ARD=True)
        in_gpy.append(GPy.models.BayesianGPLVM(y, count, x, variance, Z=z, num_inducing=len(z), kernel=kernel))

    @tf.function
    def gradient():
        with tf.GradientTape() as tape:
            loss = sum(model.training_loss() for model in in_gpflow)
        return tape.gradient(loss, [each for model in in_gpflow for each in model.trainable_variables])

    return {
        f"GPflow {gpflow.__version__}": median_seconds(lambda: gradient()[0].numpy(), 3),
        f"GPy {GPy.__version__}": median_seconds(lambda: [m._objective_grads(m.optimizer_array) for m in in_gpy], 3),
    }


def regress(x, y, inducing, iterations) -> dict:
    """FITC with that many inducing points, or with none the full GP, as the terms of its posterior mean."""
    import GPy

    kernel = GPy.kern.RBF(x.shape[1], lengthscale=np.ptp(x, axis=0) + 1e-9, ARD=True)
    if inducing:
        method = GPy.inference.latent_function_inference.FITC()
        model = GPy.core.SparseGP(
            x, y, x[:inducing].copy(), kernel, GPy.likelihoods.Gaussian(), inference_method=method
        )
    else:
        model = GPy.models.GPRegression(x, y, kernel)
    model.likelihood.variance = 0.01
    model.optimize(max_iters=int(iterations))
    weights = np.asarray(model.posterior.woodbury_vector) * float(kernel.variance[0])
    return {"centres": np.asarray(model._predictive_variable), "scales": kernel.lengthscale.values, "weights": weights}


def identify(u, y, later, start) -> dict:
    """jax-sysid's linear model of order 4 with a small network beside it, as its own examples build one."""
    import jax
    import jax.numpy as jnp
    from jax_sysid.models import Model

    jax.config.update("jax_enable_x64", True)
    order, hidden, rng = 4, 16, np.random.default_rng(0)

    def part(x, u, linear, first, second):
        line = jnp.concatenate([x, u, jnp.ones(1)])
        return linear @ line + second @ jnp.tanh(first @ line)

    model = Model(
        order,
        y.shape[1],
        u.shape[1],
        state_fcn=lambda x, u, params: part(x, u, *params[:3]),
        output_fcn=lambda x, u, params: part(x, u, *params[3:]),
    )
    size = order + u.shape[1] + 1
    weights = [
        0.1 * rng.normal(size=shape)
        for rows in (order, y.shape[1])
        for shape in ((rows, size), (hidden, size), (rows, hidden))
    ]
    weights[0][:, :order] = 0.5 * np.eye(order)
    model.init(params=weights)
    model.loss(rho_x0=1e-4, rho_th=1e-6)
    model.optimization(adam_epochs=300, lbfgs_epochs=1000, iprint=-1)
    model.fit(y, u)
    variance = np.square(np.asarray(model.predict(model.x0, u)[0]) - y).mean(0)
    if len(start):
        mean = model.predict(model.learn_x0(later[: len(start)], start, verbosity=0), later)[0]
    else:
        mean = model.predict(model.x0, np.vstack([u, later]))[0][len(u) :]
    return {"mean": np.asarray(mean), "variance": variance}


def foretell(u, y, later, level) -> dict:
    """Chronos-2's lower limit, median and upper limit (3, T, outputs) for the `later` inputs."""
    from chronos import Chronos2Pipeline

    def covariates(inputs: np.ndarray) -> dict:
        return {f"input {place}": column for place, column in enumerate(inputs.T)}

    model = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    task = {"target": y.T, "past_covariates": covariates(u), "future_covariates": covariates(later)}
    levels = [round(0.5 + side * float(level) / 2, 6) for side in (-1, 0, 1)]
    (quantiles,), _ = model.predict_quantiles([task], len(later), levels)
    return {"quantiles": quantiles.numpy().T}


if __name__ == "__main__":
    task = {"bounds": bounds, "regress": regress, "identify": identify, "foretell": foretell}[sys.argv[1]]
    np.savez(sys.argv[3], **task(**{name: value[()] for name, value in np.load(sys.argv[2]).items()}))
