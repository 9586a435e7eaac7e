"""Where sequential work runs: on the CPU, even beside a GPU, unless the caller is inside `tf.device`."""

import tensorflow as tf
from tensorflow.python.eager import context  # TensorFlow has no public way to read the current scope


def chosen() -> str:
    """Return the device of this thread's `tf.device` scope, or else the CPU."""
    name = context.context().device_name
    return str(name) if tf.DeviceSpec.from_string(name).device_type else "/device:CPU:0"


def is_cpu(name: str) -> bool:
    """Tell whether a device's name is a CPU's."""
    return bool(tf.DeviceSpec.from_string(name).device_type == "CPU")
