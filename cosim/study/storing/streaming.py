"""Traces that go to Parquet as a run makes them, once they are too long to hold."""

from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow.parquet

from cosim.engine.record import Columns
from cosim.study import frames
from cosim.study.running.jobs import compact_columns
from cosim.study.storing import formats
from cosim.study.storing.folder import Folder
from cosim.study.storing.store import Listing

LONG = 100_000  # rows


class TraceWriter:
    def __init__(self, folder: Folder, keys: frames.Keys, replication: int) -> None:
        self._folder, self._keys, self._replication = folder, keys, replication
        self._held: dict[str, list[Columns]] = defaultdict(list)
        self._rows: dict[str, int] = defaultdict(int)
        self._writers: dict[str, Any] = {}
        self.streamed: dict[str, Listing] = {}

    def write(self, name: str, columns: Columns) -> None:
        if rows := len(next(iter(columns.values()), ())):
            # The engine may use its arrays again for the next block.
            self._held[name].append({key: column.copy() for key, column in compact_columns(columns).items()})
            self._rows[name] += rows
        if self._rows[name] >= LONG:
            self._flush(name)

    def finish(self) -> dict[str, Columns]:
        """Write the rest of the long traces, and return the short ones."""
        for name in self._writers.keys() & self._held.keys():
            self._flush(name)
        self.close()
        return {name: self._take(name) for name in list(self._held)}

    def close(self) -> None:
        while self._writers:
            self._writers.popitem()[1].close()

    def _take(self, name: str) -> Columns:
        blocks, self._rows[name] = self._held.pop(name), 0
        columns = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
        # Blocks give packets up as they meet their fates.
        order = np.argsort(columns["sent_at"], kind="stable") if "sent_at" in columns else slice(None)
        return {key: column[order] for key, column in columns.items()}

    def _flush(self, name: str) -> None:
        frame = frames.stacked(self._keys, name, {(0, self._replication): self._take(name)})
        file = f"{name}.parquet"
        listing = self.streamed.setdefault(name, Listing(file=file, rows=0, columns=formats.column_types(frame)))
        table = formats.to_arrow(frame, listing["columns"])
        if name not in self._writers:
            path = self._folder.stage(file).absolute()
            self._writers[name] = pyarrow.parquet.ParquetWriter(path, table.schema, write_page_checksum=True)
        self._writers[name].write_table(table)
        listing["rows"] += len(frame)
