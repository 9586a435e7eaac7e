"""The first stage: a file's bytes, unpacked within the size limit, and what kind of file they are."""

import bz2
import gzip
import lzma
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from keras_drgp.files.table import check_size

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_BY_SUFFIX = {".xlsx": "workbook", ".xlsm": "workbook", ".mat": "matlab", ".npz": "archive", ".parquet": "parquet"}
_BY_MAGIC = {b"MATLAB 5": "matlab", b"MATLAB 7": "matlab", b"PAR1": "parquet"}
_UNREAD = {
    b"TDSm": "a LabVIEW TDMS file. Convert it with npTDMS: TdmsFile.read(path).as_dataframe().to_csv('log.csv')",
    b"MDF  ": "an ASAM MDF file. Convert it with asammdf: MDF(path).to_dataframe().to_csv('log.csv')",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx",
    b"PK\x03\x04": "a zip archive. Unpack it, or if it is a workbook give it the extension .xlsx",
    b"\x93NUMPY": "a single NumPy array. Save it with numpy.savez",
    b"\x89HDF": "an HDF5 file. Read the columns with h5py, and save them with numpy.savez",
    b"CDF\x01": "a NetCDF file. Convert it with xarray: open_dataset(path).to_dataframe().to_csv('log.csv')",
    b"SQLite format": "an SQLite database. Export the table with sqlite3 -header -csv",
    b"ARROW1": "an Arrow file. Convert it with pandas: read_feather(path).to_csv('log.csv')",
    b"#ROSBAG": "a ROS bag. Export the topic with rostopic echo -b FILE -p TOPIC",
    b"RIFF": "a WAV or other RIFF file. Read it with scipy.io.wavfile, and save it with numpy.savez",
    b"ULog": "a PX4 log. Convert it with ulog2csv from pyulog",
}
_BLOCK = 2**24


class Source(NamedTuple):
    """A source holds a file's content. Its `kind` is "text", "workbook", "matlab", "archive" or "parquet"."""

    content: bytes
    kind: str


def _unpacked(path: Path, packer: Any) -> bytes:
    """Unpack a file. It is measured first, so that one past the limit is refused without being held."""
    try:
        with packer.open(path) as file:
            size = 0
            while block := file.read(_BLOCK):
                check_size(size := size + len(block))
            file.seek(0)
            return bytes(file.read())
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"it is a damaged {packer.__name__} file ({error}). Fetch or pack it again.") from None


def load(path: Path) -> Source:
    """Read a file, packed or not."""
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(8)
    packer = next((each for magic, each in _PACKERS.items() if start.startswith(magic)), None)
    content = path.read_bytes() if packer is None else _unpacked(path, packer)
    suffix = (Path(path.stem) if packer and path.suffix.lower() in (".gz", ".bz2", ".xz") else path).suffix.lower()
    kind = _BY_SUFFIX.get(suffix) or next((k for magic, k in _BY_MAGIC.items() if content.startswith(magic)), "text")
    for magic, advice in _UNREAD.items() if kind == "text" else ():
        if content.startswith(magic):
            raise ValueError(f"it is not text, but {advice}.")
    head = content[:2000]
    if kind == "text" and sum(0 < byte < 9 or 13 < byte < 26 for byte in head) > len(head) / 20 > head.count(0) / 5:
        raise ValueError("it is not text, but a binary format that is not read. Export it as CSV from its program.")
    return Source(content, kind)
