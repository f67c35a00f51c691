"""Read what `torch.save` wrote, in each of its three formats, without PyTorch.

Such a file is a pickle, which names the functions to call. None that it names is ever imported:
those that make tensors have stand-ins here, and all others do nothing.
"""

import collections
import functools
import pickle
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import jax.numpy as jnp
import numpy as np

_MAGIC = 0x1950A86A20F9469CFC6C
_DTYPES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "HalfStorage": "<f2",
    "BFloat16Storage": jnp.bfloat16,
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ShortStorage": "<i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}
_WRAPPERS = ("state_dict", "model_state_dict", "model", "params", "net")  # of training scripts


class _Inert:
    """Whatever else a checkpoint holds, such as its script's arguments, or a whole module."""

    state: Any = None

    def __init__(self, *_: Any, **__: Any):
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state

    __call__ = __setitem__ = append = extend = __init__


class _Parameter:
    def __init__(self, data: Any = None, *_: Any):
        self.data = data

    def __setstate__(self, state: Any) -> None:
        self.data = state[0]


def _tensor(storage: np.ndarray, offset: int, shape: Any, strides: Any, *_: Any) -> np.ndarray:
    """NumPy refuses a view that leaves its storage."""
    size = storage.itemsize
    return np.ndarray(shape, storage.dtype, storage, offset * size, [s * size for s in strides])


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module in ("torch", "torch.cuda") and name in _DTYPES:
            return np.dtype(_DTYPES[name])
        return {
            "collections.OrderedDict": collections.OrderedDict,
            "torch._utils._rebuild_tensor": functools.partial(_tensor),
            "torch._utils._rebuild_tensor_v2": functools.partial(_tensor),
            "torch._utils._rebuild_parameter": _Parameter,
            "torch.nn.parameter.Parameter": _Parameter,
        }.get(f"{module}.{name}", _Inert)


def _unpickle(file: IO[bytes], find: Callable[[Any], Any] | None = None) -> Any:
    """`find` gives what the pickle only refers to."""
    unpickler = _Unpickler(file, encoding="latin1")
    if find:
        unpickler.persistent_load = find  # type: ignore[method-assign]
    return unpickler.load()


def read_pth(path: Path, modules: bool = False) -> dict[str, np.ndarray]:
    """The file's tensors by name. ValueError: it is damaged, or holds no state dict.

    With `modules`, it may hold a whole module. That is only for a caller who knows the network,
    since a module's code and settings are not read.
    """
    with path.open("rb") as file:
        start = file.read(2)
        file.seek(0)
        read = _from_zip if start == b"PK" else _from_stream if start[:1] == b"\x80" else _from_tar
        try:
            content = read(file)
        except Exception as error:  # a damaged pickle raises nearly anything
            raise ValueError("it is damaged, or is not from torch.save") from error
    for key in _WRAPPERS:
        if isinstance(content, dict) and isinstance(content.get(key), dict | _Inert):
            content = content[key]
    if modules and isinstance(content, _Inert):
        content = dict(_members(content))
    items = content.items() if isinstance(content, dict) else ()
    values = {str(name): v.data if isinstance(v, _Parameter) else v for name, v in items}
    tensors = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    if not tensors:
        raise ValueError("it holds no state dict; save model.state_dict(), not the model")
    return tensors


def _members(module: _Inert, above: tuple[_Inert, ...] = ()) -> Iterator[tuple[str, Any]]:
    """What the module's `state_dict` would give."""
    if module in above or not isinstance(module.state, dict):
        return
    for kind in ("_parameters", "_buffers", "_modules"):
        members = module.state.get(kind)
        for name, member in members.items() if isinstance(members, dict) else ():
            if isinstance(member, _Inert):
                yield from ((f"{name}.{k}", v) for k, v in _members(member, (*above, module)))
            else:
                yield name, member


def _from_zip(file: IO[bytes]) -> Any:
    """Since PyTorch 1.6."""
    with zipfile.ZipFile(file) as archive:
        root = archive.namelist()[0].partition("/")[0]
        order = f"{root}/byteorder"
        if order in archive.namelist() and archive.read(order) != b"little":
            raise ValueError("big-endian")
        read = functools.cache(lambda key: archive.read(f"{root}/data/{key}"))
        with archive.open(f"{root}/data.pkl") as pickled:
            return _unpickle(pickled, lambda named: np.frombuffer(read(named[2]), named[1]))


def _from_stream(file: IO[bytes]) -> Any:
    """Three pickles about the file, the content, its storages' keys, and then their bytes."""
    storages: dict[str, np.ndarray] = {}

    def find(named: tuple[Any, ...]) -> Any:
        if named[0] == "module":
            return _Inert
        _, dtype, key, _, length, view = named
        storage = storages.setdefault(key, np.zeros(length, dtype))
        return storage[view[1] : view[1] + view[2]] if view else storage

    magic, *_ = (_unpickle(file) for _ in range(3))
    if magic != _MAGIC:
        raise ValueError("some other pickle")
    content = _unpickle(file, find)
    for key in _unpickle(file):
        storages[key][:] = _storage(file, storages[key].dtype)
    return content


def _from_tar(file: IO[bytes]) -> Any:
    """PyTorch 0.1's, in which torchvision's first ResNets were published."""
    objects: dict[int, np.ndarray] = {}
    with tarfile.open(fileobj=file, mode="r:") as archive:
        storages, tensors, pickled = map(archive.extractfile, ("storages", "tensors", "pickle"))
        assert storages and tensors and pickled
        for _ in range(_unpickle(storages)):
            key, _, dtype = _unpickle(storages)
            objects[key] = _storage(storages, dtype)
        for key, root, offset, length in _unpickle(storages):
            objects[key] = objects[root][offset : offset + length]
        for _ in range(_unpickle(tensors)):
            key, storage, _ = _unpickle(tensors)
            (rank,) = struct.unpack("<i4x", tensors.read(8))
            *layout, offset = struct.unpack(f"<{2 * rank + 1}q", tensors.read(16 * rank + 8))
            objects[key] = _tensor(objects[storage], offset, layout[:rank], layout[rank:])
        return _unpickle(pickled, lambda key: _Inert if type(key) is tuple else objects[int(key)])


def _storage(file: IO[bytes], dtype: np.dtype) -> np.ndarray:
    (length,) = struct.unpack("<q", file.read(8))
    return np.frombuffer(file.read(length * dtype.itemsize), dtype, length)
