"""Variables of a MAT or NumPy file. File contents are never executed or unpickled."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fetalview.core import FetalviewError
from fetalview.formats.shared import limits

_MAX_DEPTH = 4
_MI_COMPRESSED = 15
_MAX_NODE_COUNT = 20_000

type Variables = dict[str, Any]
"""Each value is a numeric array, a list of them (a cell array), or a list of strings."""


def load_variables(path: Path) -> Variables:
    """Load all variables, flattening struct fields to dotted names."""
    is_mat, is_hdf5 = path.suffix.lower() == ".mat", _is_hdf5(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            load = _load_numpy if not is_mat else _load_hdf5 if is_hdf5 else _load_mat
            return dict(_flatten_variable("", load(path), 0))
    except FetalviewError, MemoryError:
        raise
    except Exception as error:  # Corrupt files raise many exception types.
        raise FetalviewError(
            f"{path}: is not a valid {'MAT' if is_mat else 'NumPy'} file of plain arrays; save "
            "the samples again as one numeric array"
        ) from error


def _is_hdf5(path: Path) -> bool:
    """Return whether `path` has the HDF5 signature at offset 0, or at 512 as in MAT v7.3."""
    with path.open("rb") as file:
        header_bytes = file.read(516)
    return b"\x89HDF" in (header_bytes[:4], header_bytes[512:516])


def _import_h5py(path: Path) -> Any:
    """Import h5py to read `path`. It has no wheel for Python 3.15, so it may be absent."""
    try:
        import h5py
    except ModuleNotFoundError as error:
        raise FetalviewError(
            f"{path}: is a MAT v7.3 (HDF5) file, which needs h5py, and h5py is not installed "
            "(it has no build for Python 3.15); run fetalview on Python 3.14, "
            "or save the file in MATLAB with -v7"
        ) from error
    return h5py


def _load_numpy(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        # Memory mapping validates the header against the file size before any allocation.
        memmap = np.load(path, mmap_mode="r", allow_pickle=False)
        limits.check_value_count(path, memmap.size)
        return {"": np.array(memmap)}
    with zipfile.ZipFile(path) as archive:
        limits.check_value_count(
            path, sum(_count_values(archive, name) for name in archive.namelist())
        )
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def _count_values(archive: zipfile.ZipFile, name: str) -> float:
    with archive.open(name) as member:
        is_version_1 = np.lib.format.read_magic(member) == (1, 0)
        read_header = (
            np.lib.format.read_array_header_1_0
            if is_version_1
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read_header(member)
    return math.prod(shape) * max(dtype.itemsize / 8, 1)


def _count_uncompressed_bytes(file: BinaryIO) -> int:
    """Return the declared uncompressed size of a version 5 MAT file, including cell arrays."""
    file.seek(126)
    tag_format = {b"IM": "<II", b"MI": ">II"}.get(file.read(2))
    total_bytes = 0
    while tag_format and len(header_bytes := file.read(8)) == 8:
        data_type, size_bytes = struct.unpack(tag_format, header_bytes)
        end_offset = file.tell() + size_bytes
        if data_type == _MI_COMPRESSED:
            size_bytes = struct.unpack(
                tag_format, zlib.decompressobj().decompress(file.read(4096), 8)
            )[1]
        total_bytes += size_bytes
        file.seek(end_offset)
    return total_bytes


def check_mat_size(path: Path) -> None:
    """Raise if a MAT file's uncompressed size exceeds the limit, without decompressing it."""
    from scipy import io

    if _is_hdf5(path):
        h5py = _import_h5py(path)
        sizes: list[int] = []
        with h5py.File(path, "r", locking=False) as tree:
            tree.visititems(lambda _, node: sizes.append(getattr(node, "size", 0) or 0))
        return limits.check_value_count(path, sum(sizes))
    with path.open("rb") as file:
        limits.check_value_count(
            path, sum(np.prod(shape, dtype=float) for _, shape, _ in io.whosmat(file))
        )
        limits.check_value_count(path, _count_uncompressed_bytes(file) / 8)


def _load_mat(path: Path) -> dict[str, Any]:
    from scipy import io

    check_mat_size(path)
    with path.open("rb") as file:
        return {k: v for k, v in io.loadmat(file, simplify_cells=True).items() if k[:2] != "__"}


def _load_hdf5(path: Path) -> dict[str, Any]:
    h5py = _import_h5py(path)
    value_count = node_count = 0

    def load_node(node: Any, depth: int) -> Any:
        nonlocal value_count, node_count
        limits.check_limit(
            path, node_count := node_count + 1, _MAX_NODE_COUNT, "variables and cells"
        )
        if depth > _MAX_DEPTH:
            return None
        if isinstance(node, h5py.Group):
            # Links and external storage could reference other files.
            names = (n for n in node if isinstance(node.get(n, getlink=True), h5py.HardLink))
            return {name: load_node(node[name], depth + 1) for name in names if name[0] != "#"}
        if node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
            return None
        limits.check_value_count(
            path, value_count := value_count + node.size * max(node.dtype.itemsize // 8, 1)
        )
        array = np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            return [load_node(node.file[reference], depth + 1) for reference in array.ravel()]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return ["".join(map(chr, row)) for row in np.atleast_2d(array)]
        return array

    # Network file systems often reject the lock, which reading does not need.
    with h5py.File(path, "r", locking=False) as file:
        return dict(load_node(file, 0))


def _flatten_variable(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > _MAX_DEPTH or value is None:
        return
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif isinstance(value, np.ndarray) and value.dtype.kind in "OUS":
        value = value.ravel().tolist()
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        value = {field: [item.get(field) for item in value] for field in value[0]}
    if isinstance(value, dict):
        for field, field_value in value.items():
            yield from _flatten_variable(
                f"{name}.{field}" if name else field, field_value, depth + 1
            )
    elif isinstance(value, str):
        yield name, [value.strip()]
    elif isinstance(value, list):
        items = [item[0] if isinstance(item, list) and len(item) == 1 else item for item in value]
        items = [item.decode("latin-1") if isinstance(item, bytes) else item for item in items]
        if any(isinstance(item, str) for item in items):  # "" loads as an empty array.
            items = ["" if item is None or not np.size(item) else item for item in items]
        if items and all(isinstance(item, str) for item in items):
            yield name, [item.strip() for item in items]
        elif items and all(isinstance(i, np.ndarray) and i.dtype.kind in "iuf" for i in items):
            yield name, [np.squeeze(item) for item in items]
    elif (array := np.squeeze(value)).dtype.kind in "iufb":
        yield name, array.astype(np.uint8) if array.dtype.kind == "b" else array
