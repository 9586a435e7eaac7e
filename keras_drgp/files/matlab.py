"""MATLAB files of any version, with Simulink's structures and Dymola's and OpenModelica's results."""

import dataclasses
import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from keras_drgp.files import binary
from keras_drgp.files.table import Column, Table, check_size, folded

_HEADER, _COMPRESSED, _BLOCK = 128, 15, 2**24
_DEEPEST = 8  # structs within structs; an HDF5 file can link in a circle
_OBJECTS = " It also holds MATLAB objects, which are not read: save a table's or timeseries' columns as vectors."


def _check_unpacked(content: bytes) -> None:
    """Measure the compressed variables of a v7 file without holding them."""
    order, place, size = "<" if content[126:128] == b"IM" else ">", _HEADER, 0
    while place + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, place)
        stream, rest = zlib.decompressobj(), content[place + 8 : place + 8 + length]
        while kind == _COMPRESSED and rest and not stream.eof:
            check_size(size := size + len(stream.decompress(rest, _BLOCK)))
            rest = stream.unconsumed_tail
        place += 8 + length


def _version_73(content: bytes) -> dict[str, Any]:
    """Return the variables as SciPy gives those of earlier versions."""
    import h5py

    size = 0

    def value(node: Any, depth: int) -> Any:
        nonlocal size
        kind = node.attrs.get("MATLAB_class", b"")
        check_size(size := size + 1000 + 8 * (getattr(node, "size", 0) or 0))
        if depth > _DEEPEST or "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs:
            return object()
        if isinstance(node, h5py.Group):
            own = [key for key in node if key[0] != "#" and isinstance(node.get(key, getlink=True), h5py.HardLink)]
            found = {key: value(node[key], depth + 1) for key in own}
            if found and all(isinstance(each, list) for each in found.values()):  # an array of structs
                return [dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=False)]
            return found
        if node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [value(node.file[each], depth + 1) for each in node[()].ravel()]
        if node.dtype.names:  # complex
            return None
        return "".join(map(chr, node[()].ravel())) if kind == b"char" else np.asarray(node[()]).T

    with h5py.File(io.BytesIO(content), "r") as file:
        return dict(value(file, 0))


def _modelica(raw: dict[str, Any], wanted: Sequence[Column]) -> dict[str, Any]:
    """Return the trajectories by name. `dataInfo` gives each one's matrix, and its row with a sign."""
    names, info, data = raw["name"], raw["dataInfo"], raw["data_2"]
    if "".join(raw["Aclass"][3]).startswith("binTrans"):
        names, info, data = names.T, info.T, data.T
    found, asked = {}, {folded(str(each)) for each in wanted}
    for letters, (matrix, place, *_) in zip(names, info.astype(int), strict=True):
        name = "".join(letters).strip(" \0")
        if matrix in (0, 2):
            found[name] = np.sign(place) * data[:, abs(place) - 1]
        elif folded(name) in asked:  # a parameter
            values = raw["data_1"] if data is raw["data_2"] else raw["data_1"].T
            found[name] = np.full(len(data), np.sign(place) * values[0, abs(place) - 1])
        check_size(8 * len(data) * len(found))
    return found


def _signals(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the signals of Simulink's structures, by their labels where they have any."""
    for name, value in variables.items():
        if not isinstance(value, dict):
            continue
        yield from _signals(value, f"{prefix}{name}.")
        signals = value.get("signals")
        for number, each in enumerate(signals if isinstance(signals, (list, np.ndarray)) else [signals], 1):
            if isinstance(each, dict) and "values" in each:
                label = each.get("label")
                yield label if isinstance(label, str) and label else f"{prefix}{name}.signals({number})", each["values"]


def read(content: bytes, wanted: Sequence[Column]) -> Table:
    """Read the numeric variables, struct fields and signals of a .mat file."""
    from scipy import io as scipy_io

    with binary.refusing("a MATLAB file", "Save it again with '-v7'"):
        if content[512:516] == b"\x89HDF":
            variables = _version_73(content)
        else:
            if content[126:128] in (b"IM", b"MI"):
                _check_unpacked(content)
            variables = scipy_io.loadmat(io.BytesIO(content), simplify_cells=True)
            if {"Aclass", "name", "dataInfo", "data_2"} <= set(variables):
                variables = _modelica(scipy_io.loadmat(io.BytesIO(content), chars_as_strings=False), wanted)
    objects = [name for name, x in variables.items() if type(x) in (object, scipy_io.matlab.MatlabOpaque)]
    variables = {name: x for name, x in variables.items() if name not in objects and not name.startswith("__")}
    for name, values in list(_signals(variables)):
        variables[name if name not in variables else f"{name} ({len(variables) + 1})"] = values
    try:
        return dataclasses.replace(binary.of_arrays(variables), hint=_OBJECTS * bool(objects))
    except ValueError as error:
        raise ValueError(f"{error}{_OBJECTS * bool(objects)}") from None
