"""Whether a float type can hold a plant's signals finely enough for a layer's errors."""

import warnings

import numpy as np

# The spacing of the numbers next to 1, and the largest number.
_TYPES = {"float16": (2.0**-10, 65504.0), "bfloat16": (2.0**-7, 3.3e38), "float32": (2.0**-23, 3.4e38)}
_RANGE = 3.0  # deviations from its mean that a signal reaches
_LEAST_ERROR = 1e-4  # deviations, so that a plant without noise is no reason to warn
_FIXES = {
    "input": 'Use `keras.Input(..., dtype="float64")` and float64 data in a dataset, or take the offset out.',
    "output": "Create the layer with `dtype={wider!r}`, or take the offset out.",
}


def check(layer: str, what: str, dtype: str, centre: np.ndarray, scale: np.ndarray, error: float) -> None:
    """Warn if rounding the "input" or "output" channels costs more than an `error`, which is in their deviations."""
    if dtype not in _TYPES:
        return
    (spacing, largest), size = _TYPES[dtype], np.abs(centre) + _RANGE * scale
    error = max(error, _LEAST_ERROR)
    spacings = spacing * 2 ** np.floor(np.log2(size))
    for channel in np.flatnonzero((size > largest) | (spacings > error * scale))[:1]:
        if size[channel] > largest:
            problem = f"it ends at {largest:.3g}"
        else:
            problem = f"its steps there are {spacings[channel]:.2g}, where {error * scale[channel]:.2g} matters"
        fix = _FIXES[what].format(wider="float64" if dtype == "float32" else "float32")
        warnings.warn(
            f"Layer '{layer}': {dtype} cannot hold {what} {channel}, which reaches {size[channel]:.6g}: "
            f"{problem}. {fix}",
            stacklevel=4,
        )
