"""A client for libvcache, on ctypes alone."""

from __future__ import annotations

import ctypes
import os
from enum import IntEnum
from pathlib import Path


class Code(IntEnum):
    """What the library's functions return."""

    OK = 1
    ERROR = 0
    DISK_FULL = -1
    INVALID_ARGUMENT = -2
    NOT_FOUND = -3
    NOT_INITIALIZED = -4


class CacheError(Exception):
    """A call that failed. `code` tells why."""

    def __init__(self, function: str, code: int) -> None:
        self.code = Code(code)
        super().__init__(f"{function}: {self.code.name.lower().replace('_', ' ')}")


class Cache:
    """A folder of cached bytes. The library serves one folder per process at a time."""

    def __init__(
        self, library: Path, folder: Path, max_size_mb: int = 256, cap: float = 0.8
    ) -> None:
        self._library = _load(library)
        _check("Init", self._library.Init(os.fsencode(folder), max_size_mb, cap))

    def get(self, table: str, tenant: str, freshness: str, bind: str) -> bytes | None:
        """Returns the content, or None for a miss."""
        length = ctypes.c_int()
        names = _encode(table, tenant, freshness, bind)
        buffer = self._library.Get(*names, ctypes.byref(length))
        if buffer is None:
            if length.value == Code.NOT_FOUND:
                return None
            raise CacheError("Get", length.value)
        try:
            return ctypes.string_at(buffer, length.value)
        finally:
            self._library.FreeMem(buffer)

    def set(
        self, table: str, tenant: str, freshness: str, bind: str, content: bytes
    ) -> None:
        """Stores content in place of whatever the bind held."""
        if len(content) >= 2**31:  # ctypes would wrap the length around.
            raise CacheError("Set", Code.INVALID_ARGUMENT)
        names = _encode(table, tenant, freshness, bind)
        _check("Set", self._library.Set(*names, content, len(content)))

    def delete(self, table: str) -> None:
        """Removes all records of a table."""
        _check("Delete", self._library.Delete(*_encode(table)))

    def close(self) -> None:
        """Closes the library's files."""
        _check("Close", self._library.Close())


def _load(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path.absolute()))
    text, number = ctypes.c_char_p, ctypes.c_int
    library.Init.argtypes = [text, number, ctypes.c_double]
    library.Get.argtypes = [text, text, text, text, ctypes.POINTER(number)]
    # As a c_char_p it would end at the first zero byte, and could not be freed.
    library.Get.restype = ctypes.c_void_p
    library.Set.argtypes = [text, text, text, text, text, number]
    library.Delete.argtypes = [text]
    library.FreeMem.argtypes = [ctypes.c_void_p]
    library.FreeMem.restype = None
    return library


def _encode(*names: str) -> list[bytes]:
    if any("\0" in name for name in names):
        raise ValueError("a name has a zero byte in it, where C would cut it short")
    return [name.encode() for name in names]


def _check(function: str, code: int) -> None:
    if code != Code.OK:
        raise CacheError(function, code)
