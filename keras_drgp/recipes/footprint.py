"""An estimate of what a fit needs in memory, so that one that cannot fit is refused before it starts."""

import contextlib
from pathlib import Path

import psutil

from keras_drgp.common.settings import MOST_DEFAULT_WIDTH, RESTARTS, Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths.statistics import PAIR_CHUNK
from keras_drgp.training.job import thread_count

_GIGABYTE = 2**30


def estimate(arch: Architecture, settings: Settings, length: int) -> dict[str, float]:
    """Estimate the bytes, by the setting that they grow with.

    The factors count the arrays that are alive at one time.
    """
    count, layers = arch.num_features, range(len(arch.names))
    threads, rows = thread_count(settings.restart_count), min(length, settings.chunk_size)
    units, columns = (
        arch.hidden_layers * arch.width + arch.outputs,
        (2 * arch.state_size + arch.input_horizon * arch.inputs),
    )
    per_feature = 6 + 12 * arch.spec.variational + 3 * arch.spec.inducing
    pairs = 10 * PAIR_CHUNK * settings.per_step_variance
    states = length * arch.hidden_layers * (1 + settings.per_step_variance)
    kept = 4 * min(settings.restart_count, RESTARTS) + 4 * settings.members
    covariances = 40 * settings.members * arch.state_size**2 + (40 * threads + kept) * count * columns
    weights = arch.width * (arch.width + arch.inputs + arch.outputs + 1) * ("linear" in settings.families)
    numbers = {
        "`chunk_size`": threads * rows * per_feature * count * len(layers),
        "`num_features`": count**2 * (min(units, 10) * (kept + 10 * per_feature * threads) + pairs),
        "`restarts`": 4 * settings.restart_count * (count**2 * min(units, 10) + min(length, 10_000)),
        "`horizon`": 0.0,
        "`latent_width`": 6.0 * threads * weights**2 + count**2 * units * (kept + 10 * per_feature * threads),
        "the record's length": 45 * threads * states + length * (6 * (arch.inputs + arch.outputs) + 80),
    }
    numbers["`horizon`" if arch.horizon >= arch.width else "`latent_width`"] += (
        covariances + 6 * threads * rows * columns
    )
    if arch.width <= MOST_DEFAULT_WIDTH:
        numbers["`num_features`"] += numbers.pop("`latent_width`")
    return {name: 8.0 * number for name, number in numbers.items()}


def available() -> float:
    """Return the machine's memory in bytes, or the container's limit if that is less."""
    total = float(psutil.virtual_memory().total)
    with contextlib.suppress(OSError, ValueError):
        total = min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check(arch: Architecture, settings: Settings, length: int) -> None:
    """Refuse a fit that cannot fit in memory, and name the setting that would help most."""
    parts, limit = estimate(arch, settings, length), available()
    if (needed := sum(parts.values())) > limit:
        raise MemoryError(
            f"This fit to {length} samples needs about {needed / _GIGABYTE:,.1f} GB of memory, but there are "
            f"{limit / _GIGABYTE:,.1f} GB. Lower {max(parts, key=parts.__getitem__)}."
        )
