"""Finished runs, on disk as soon as they are known."""

import gzip
import json
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

_CHUNK = 1 << 14
_SYNC_SECONDS = 1.0


class Journal:
    """Lines of JSON, each a gzip member with its own checksum, so that a torn or damaged one is known for that."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._synced = time.monotonic()

    def read(self) -> Iterator[dict[str, Any]]:
        """The entries up to the first damaged one. That and the rest are cut off, to be made again."""
        if not self._path.exists():
            return
        with self._path.open("r+b") as file:
            sound = 0
            while (entry := _next_entry(file)) is not None:
                sound = file.tell()
                yield entry
            file.truncate(sound)

    def add(self, entry: dict[str, Any]) -> None:
        """Once this returns, the entry outlives the process. A power cut can cost the last second of quick runs."""
        with self._path.open("ab") as file:
            file.write(gzip.compress(json.dumps(entry).encode() + b"\n", compresslevel=1, mtime=0))
            if time.monotonic() - self._synced > _SYNC_SECONDS:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def clear(self) -> None:
        self._path.unlink(missing_ok=True)


def _next_entry(file: BinaryIO) -> dict[str, Any] | None:
    member, parts = zlib.decompressobj(wbits=31), []
    try:
        while not member.eof:
            if not (chunk := file.read(_CHUNK)):
                return None
            parts.append(member.decompress(chunk))
        file.seek(-len(member.unused_data), os.SEEK_CUR)
        return json.loads(b"".join(parts))
    except (zlib.error, ValueError):
        return None
