"""A study's folder: whose it is, who may write it, and how it changes without ever being half written."""

import errno
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.errors import ScenarioError, suggest
from cosim.scenario.values.settings import shown
from cosim.study.results import FORMAT_VERSION, TABLES
from cosim.study.storing.fingerprints import Identity, difference, identity_of
from cosim.study.storing.journal import Journal
from cosim.study.storing.lock import locked

FORMATS = ("csv", "parquet")
MANIFEST, REPORT, TUNED, PRIVATE = "manifest.json", "report.html", "tuned.toml", ".cosim"
TUNING_TABLES = ("candidates", "requirements")
_FIGURES = ("error", "front", "planned", "plants", "loop", "loop_delay", "delay", "age", "trace", "queues", "topology")
# A report may be rebuilt later, so these go with any study.
_DRAWN = {REPORT, *(f"{figure}.png" for figure in _FIGURES)}
# Whatever a folder's own records claim, no other file is ever removed.
_OUR_NAMES = {MANIFEST, TUNED, *_DRAWN, *(f"{table}.{each}" for table in (*TABLES, *TUNING_TABLES) for each in FORMATS)}
_ELSEWHERE = "Choose another folder, or replace it with --overwrite (in Python, overwrite=True)."
_DISK_FULL = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))

Place = str | PathLike[str]


def checked_format(name: Any) -> str:
    if str(name).casefold() not in FORMATS:
        raise ScenarioError(f"{shown(name)} is not a format for tables", suggest(name, FORMATS), key="format")
    return str(name).casefold()


def file_names(format: str) -> list[str]:
    return [MANIFEST, *_DRAWN, *(f"{table}.{format}" for table in TABLES)]


def as_path(place: Any) -> Path:
    if not isinstance(place, str | PathLike) or not os.fspath(place) or "\0" in os.fspath(place):
        raise ScenarioError(f"{shown(place)} is not a path", "Give one such as 'results'.", key="out")
    return Path(place).expanduser()


class Folder:
    """A folder that this process holds the lock of. Nothing in it changes before `begin`."""

    def __init__(self, path: Path, identity: Identity, names: Iterable[str], overwrite: bool) -> None:
        self.path = path
        self.journal = Journal(path / PRIVATE / "runs.jsonl.gz")
        self._staging = path / PRIVATE / "staging"
        self._identity = identity
        self._files: set[str] = set()
        self.published = 0  # the replications in its tables
        self.resumes = self._inspect(set(names), overwrite)

    def _inspect(self, names: set[str], overwrite: bool) -> bool:
        """Refuse a folder that is not ours to write, and tell whether it holds runs to go on from."""
        state, manifest = _json(self.path / PRIVATE / "state.json"), _json(self.path / MANIFEST)
        try:
            why = self._recall(state, manifest if {"format_version", "tables"} <= manifest.keys() else {})
        except (KeyError, TypeError, AttributeError):
            why = "its records are damaged"
        self._files &= _OUR_NAMES
        if folders := sorted(name for name in names if (self.path / name).is_dir()):
            raise ScenarioError(f"{folders[0]} in it is a folder", "Move that, or write elsewhere.", file=self.path)
        if overwrite:
            # The command that was interrupted may itself have asked to overwrite.
            return bool(state) and not why and not state.get("finished")
        if why:
            raise ScenarioError(f"this folder holds another study: {why}", _ELSEWHERE, file=self.path)
        if strangers := sorted(name for name in names - self._files if os.path.lexists(self.path / name)):
            problem = f"this folder holds {', '.join(strangers)}, which cosim did not write"
            raise ScenarioError(problem, _ELSEWHERE, file=self.path)
        return bool(state or self._files)

    def _recall(self, state: Any, manifest: Any) -> str | None:
        """Learn which files are a former study's, and tell why this one cannot go on from it, if it cannot."""
        self._files.update(state.get("files", ()))
        if manifest:
            self._files.update({MANIFEST, *_DRAWN}, (table["file"] for table in manifest["tables"].values()))
        if any(record.get("format_version", 0) > FORMAT_VERSION for record in (state, manifest)):
            return "it was written by a newer cosim"
        if not state and not manifest:
            return None
        old = state["identity"] if state else identity_of(manifest)
        self.published = old["replications"]
        return difference(old, self._identity)

    def begin(self) -> None:
        """Make the folder this study's, before its first run is kept."""
        if not self.resumes:
            self.journal.clear()
            self._remove(self._files)
            self._files, self.published, self.resumes = set(), 0, True
        self._record(finished=False)

    def stage(self, name: str) -> Path:
        """Where to write a file that `publish` will move into place."""
        self._staging.mkdir(exist_ok=True)
        return self._staging / name

    def publish(self, replications: int) -> None:
        """Put the staged files in place of the former ones. The manifest goes first and comes last, so that a reader
        never takes a mixture for a study."""
        staged = {path.name for path in self._staging.iterdir()}
        for name in staged:
            _sync(self._staging / name)
        self.begin()
        former, self._files = self._files, self._files | staged | _DRAWN
        self._record(finished=False)
        self._remove(former - staged | {MANIFEST})
        for name in sorted(staged, key=lambda name: name == MANIFEST):
            os.replace(self._staging / name, self.path / name)
        self._files, self.published = staged | _DRAWN, replications
        self._record(finished=True)

    def tidy(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)

    def _remove(self, names: set[str]) -> None:
        for name in sorted(names, key=lambda name: name != MANIFEST):
            if not (self.path / name).is_dir():
                (self.path / name).unlink(missing_ok=True)

    def _record(self, *, finished: bool) -> None:
        state = {
            "format_version": FORMAT_VERSION,
            "identity": {**self._identity, "replications": self.published},
            "files": sorted(self._files),
            "finished": finished,
        }
        draft = self.path / PRIVATE / "state.part"
        draft.write_text(json.dumps(state), encoding="utf-8")
        _sync(draft)
        os.replace(draft, draft.with_suffix(".json"))


@contextmanager
def claim(place: Place, identity: Identity, names: Iterable[str], overwrite: bool) -> Iterator[Folder]:
    """Hold a folder for writing the files `names`."""
    path, names = as_path(place), list(names)
    lock = ExitStack()
    try:
        if not (path / PRIVATE).exists():
            Folder(path, identity, names, overwrite)  # Leave no mark on a folder that is refused.
        (path / PRIVATE).mkdir(parents=True, exist_ok=True)
        lock.enter_context(locked(path / PRIVATE))
    except OSError as error:
        if error.errno in _DISK_FULL:
            raise _advised(error, path) from None
        cause = "it is not a folder" if isinstance(error, NotADirectoryError | FileExistsError) else error.strerror
        raise ScenarioError(f"results cannot be written there: {cause}", "Choose another folder.", file=path) from None
    try:
        folder = Folder(path, identity, names, overwrite)
        folder.tidy()
        try:
            yield folder
        finally:
            folder.tidy()
    except OSError as error:
        raise _advised(error, path) from None
    finally:
        lock.close()


def _advised(error: OSError, path: Path) -> OSError:
    mend = "Make room, and then" if error.errno in _DISK_FULL else "Once that is mended,"
    advice = (
        f"{error.filename or path}: the study could not go on: {str(error.strerror or error).rstrip('.')}. "
        f"The runs that were saved are kept. {mend} repeat the command to resume"
    )
    advised = type(error)(advice) if isinstance(error, ConnectionError) else OSError(advice)
    advised.errno = error.errno
    return advised


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
