"""A digest of a function and of all that it reads, to notice when it has changed.

An equal digest saves a trial evaluation, and an unequal one costs no more than that. So whatever
cannot be read counts as changed.
"""

import copyreg
import dis
import hashlib
import io
import os
import random
import site
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from .function import Caller

_MAX_OBJECTS, _MAX_BYTES = 10**6, 2**30  # Reading more would take many seconds.
# The code in these folders is known by its name, and by when it was installed.
_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
    str(Path(__file__).parents[2]),
)
# The state of these says where a run has got to, and not what the function is.
_GENERATORS = random.Random, np.random.Generator, np.random.RandomState, torch.Generator
_LOCK_MODULES = "threading", "_thread"
_DYNAMIC = {"eval", "exec", "globals", "__import__"}  # They reach what the code does not name.
_IMMUTABLE = 1 << 8  # The flag of compiled classes.
_PLAIN = type(None), type(...), bool, int, float, complex, bytes


class Fingerprint(TypedDict):
    """What is known of the function behind a loop's values, as plain values.

    Attributes:
        digests: Those that it has had. A function that counts or caches its calls has several.
        files: The size and the time of change of each file that it names.
    """

    digests: list[int]
    files: dict[str, list[int]]


def fingerprint(caller: Caller) -> Fingerprint:
    """Read a function's code, defaults, closure, attributes and globals, and theirs in turn."""
    reader = _Reader()
    try:
        reader.read((caller.f, caller.vectorized, caller.numpy))
    except Exception:  # It may hold any object, and that may raise anything.
        return {"digests": [], "files": {}}
    return {"digests": [int.from_bytes(reader.hash.digest())], "files": reader.files}


def is_known(new: Fingerprint, old: Fingerprint) -> bool:
    return bool({*new["digests"]} & {*old["digests"]}) and without_changed_files(old) == old


def without_changed_files(known: Fingerprint) -> Fingerprint:
    """A file that changes during a run is one that the function writes, such as a log."""
    files = {path: stamp for path, stamp in known["files"].items() if _stamp(path) == stamp}
    return {**known, "files": files}


def with_digests(known: Fingerprint, other: Fingerprint) -> Fingerprint:
    return {**known, "digests": sorted({*known["digests"], *other["digests"]})}


def _stamp(path: str) -> list[int] | None:
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    return [status.st_size, status.st_mtime_ns]


def _is_library(name: str | None) -> bool:
    """Whether a module has been imported from an installed package, or is part of Python."""
    if name in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(name or ""), "__file__", None)
    return (
        name != "__main__" and file is not None and any(map(Path(file).is_relative_to, _LIBRARIES))
    )


def _installed(name: str) -> list[Any]:
    """Return what stands in for the code of a library, or of a compiled module."""
    return [name, _stamp(getattr(sys.modules.get(name), "__file__", None) or "")]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _members(owner: type | ModuleType) -> dict[str, Any]:
    """Return the attributes of a class or a module, without Python's own bookkeeping."""
    return {
        name: value
        for name, value in vars(owner).items()
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
    }


class _Reader:
    """Hashes objects by value, so that the digest is the same in another process."""

    def __init__(self) -> None:
        self.hash, self.files = hashlib.blake2b(digest_size=7), dict[str, list[int]]()
        self._seen: dict[int, tuple[int, Any]] = {}  # It holds each object, lest its id be reused.
        self._objects = self._bytes = 0

    def _write(self, *words: Any) -> None:
        self.hash.update(repr(words).encode())

    def read(self, value: Any) -> None:
        self._objects += 1
        if self._objects > _MAX_OBJECTS:
            raise OverflowError("The function holds too many objects.")
        if isinstance(value, os.PathLike | str) and (stamp := _stamp(path := os.fsdecode(value))):
            self.files[path] = stamp
        if type(value) in (str, *_PLAIN):
            self._write(value)
        elif id(value) in self._seen:
            self._write("seen", self._seen[id(value)][0])
        else:
            if type(value) not in (tuple, frozenset):  # Python shares equal ones as it sees fit.
                self._seen[id(value)] = len(self._seen), value
            parts = self._parts(value)
            self._write(type(value).__qualname__, len(parts))
            for part in parts:
                self.read(part)

    def _parts(self, value: Any) -> list[Any]:
        """Return the objects that determine this one."""
        kind = type(value)
        if kind in (tuple, list):
            return list(value)
        if kind in (dict, MappingProxyType):
            return list(value.items())
        if kind in (set, frozenset):
            return sorted(value, key=repr)
        if isinstance(value, Tensor):
            return [value.numpy(force=True)]
        if isinstance(value, np.ndarray):
            return self._of_array(value)
        if isinstance(value, FunctionType):
            return _of_function(value)
        if isinstance(value, CodeType):  # Comments and line numbers are left out.
            names = value.co_names, value.co_varnames
            return [value.co_code, value.co_consts, value.co_exceptiontable, *names]
        if isinstance(value, MethodType | staticmethod | classmethod):
            return [value.__func__, getattr(value, "__self__", None)]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, ModuleType):
            name = value.__name__
            return _installed(name) if _is_library(name) else [_members(value)]
        if isinstance(value, type):
            name, is_compiled = str(value.__module__), value.__flags__ & _IMMUTABLE
            if is_compiled or (_is_library(name) and value.__name__ in vars(sys.modules[name])):
                return [value.__qualname__, *_installed(name)]
            return [_members(value), value.__bases__]
        is_output = isinstance(value, io.IOBase) and value.writable()
        if is_output or isinstance(value, _GENERATORS) or kind.__module__ in _LOCK_MODULES:
            return []
        # Any other object is what pickle would store of it, with the code of its class.
        reduce = copyreg.dispatch_table.get(kind)
        reduced = value.__reduce_ex__(4) if reduce is None else reduce(value)
        if isinstance(reduced, str):
            module = _installed(getattr(value, "__module__", None) or "")
            return [reduced, *module, getattr(value, "__dict__", None)]
        return [kind, *reduced[:3], *(list(items or ()) for items in reduced[3:5])]

    def _of_array(self, array: np.ndarray) -> list[Any]:
        self._bytes += array.nbytes
        if self._bytes > _MAX_BYTES:
            raise OverflowError("The function holds too much data.")
        if array.dtype.hasobject:
            return [array.tolist()]
        self.hash.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return [str(array.dtype), array.shape, getattr(array, "__dict__", None)]


def _of_function(f: FunctionType) -> list[Any]:
    closure = [cell.cell_contents for cell in f.__closure__ or ()]
    own = [closure, f.__defaults__, f.__kwdefaults__, vars(f)]
    if f is os.getenv:
        return [os.environ]
    # A library's decorator takes the `__module__` of what it wraps, and holds that in its closure.
    if _is_library(module := f.__globals__.get("__name__", "")):
        return [f.__code__.co_qualname, *_installed(module), *own]
    used, attributes = dict[str, Any](), set[str]()
    for step in _instructions(f.__code__):
        name = step.argval
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            if name in _DYNAMIC:
                raise LookupError(f"What {name} reads is not known.")
            used[name] = f.__globals__.get(name)
        elif step.opname == "IMPORT_NAME":
            used[f"import {name}"] = sys.modules[name]
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
            attributes.add(name)
    # A library's variables can be set too, as `sys.argv` and `os.environ` are.
    modules = [each for each in (*used.values(), *closure) if isinstance(each, ModuleType)]
    variables = [vars(each).get(name) for each in modules for name in sorted(attributes)]
    data = [each for each in variables if not isinstance(each, ModuleType | None)]
    return [f.__code__, used, data, *own]
