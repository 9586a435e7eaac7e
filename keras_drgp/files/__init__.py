"""Loggers' files, as people save them. Nothing here needs TensorFlow."""

from keras_drgp.files.log import Log, read_log

__all__ = ["Log", "read_log"]
