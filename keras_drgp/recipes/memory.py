"""An estimate of what a fit needs in memory, so that one that cannot fit is refused before it starts."""

import contextlib
from pathlib import Path

import psutil

from keras_drgp.common.settings import Settings
from keras_drgp.common.wiring import Architecture
from keras_drgp.maths.statistics import PAIR_CHUNK
from keras_drgp.training.job import thread_count

_GIGABYTE = 2**30


def estimate(arch: Architecture, settings: Settings, length: int) -> dict[str, float]:
    """Bytes, by the setting that they grow with. The factors count the arrays that are alive at one time."""
    count, layers = arch.num_features, range(len(arch.names))
    threads, rows = thread_count(settings.restart_count), min(length, settings.chunk_size)
    units, columns = (
        arch.hidden_layers * arch.width + arch.outputs,
        (2 * arch.state_size + arch.input_horizon * arch.inputs),
    )
    per_feature = 6 + 12 * arch.spec.variational + 3 * arch.spec.inducing
    kept = 4 * settings.restart_count + 4 * settings.members
    pairs = 10 * PAIR_CHUNK * settings.per_step_variance
    states = length * arch.hidden_layers * arch.width * (1 + settings.per_step_variance)
    numbers = {
        "`chunk_size`": threads * rows * (per_feature * count * len(layers) + 6 * columns),
        "`num_features`": count**2 * (units * (kept + 10 * per_feature * threads) + pairs),
        "`horizon`": 40 * settings.members * arch.state_size**2 + (40 * threads + kept) * count * columns,
        "the record's length": 45 * threads * states + length * (6 * (arch.inputs + arch.outputs) + 80),
    }
    return {name: 8.0 * number for name, number in numbers.items()}


def available() -> float:
    """The machine's memory in bytes, or the container's limit if that is less."""
    total = float(psutil.virtual_memory().total)
    with contextlib.suppress(OSError, ValueError):
        total = min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check(arch: Architecture, settings: Settings, length: int) -> None:
    """Refuse a fit that cannot fit in memory, and name the setting that would help most."""
    parts, limit = estimate(arch, settings, length), available()
    if (needed := sum(parts.values())) > limit:
        causes = [name for name in sorted(parts, key=parts.__getitem__, reverse=True) if parts[name] > limit / 4]
        raise MemoryError(
            f"This fit needs about {needed / _GIGABYTE:,.1f} GB of memory, but there are {limit / _GIGABYTE:,.1f} "
            f"GB. Lower {' and '.join(causes)} (num_features={arch.num_features}, horizon={arch.horizon}, "
            f"chunk_size={settings.chunk_size}, {length} samples)."
        )
