"""The files that a scenario names."""

import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cosim.errors import ScenarioError
from cosim.files.models.matrices import Other
from cosim.numerics.arrays import Floats

Content = TypeVar("Content")


@dataclass
class Inputs:
    """Reads each file once, relative to the scenario's folder, and remembers what it held."""

    folder: Path
    digests: dict[str, str] = field(default_factory=dict)  # SHA-256, by the path as the scenario spells it
    _contents: dict[str, Any] = field(default_factory=dict, repr=False)

    def read(self, name: str, reader: Callable[..., Content], **options: Any) -> Content:
        """``reader(path, **options)``. Callers share the result, and must not change it."""
        request = repr((name, reader.__name__, options))
        if request not in self._contents:
            path = self.path(name)
            try:
                self._contents[request] = reader(path, **options)
            except ScenarioError as error:  # The scenario's own file and key go in front.
                settled_by = f" (see the key {error.key!r})" if error.key and error.key not in error.mend else ""
                mend = error.mend
                if os.path.isfile(name) and not os.path.exists(path):
                    mend = f"Paths are relative to the scenario's folder. Did you mean {os.path.abspath(name)!r}?"
                raise ScenarioError(f"{error.file or path}: {error.problem}{settled_by}", mend) from None
            with path.open("rb") as file:
                self.digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return self._contents[request]

    def path(self, name: str) -> Path:
        if "\0" in name:
            raise ScenarioError(f"{name!r} cannot be a file's name", "Remove the null character.")
        path = self.folder / name
        return path if "\\" not in name or path.exists() else self.folder / name.replace("\\", "/")


@dataclass(frozen=True)
class Context:
    """What a value may refer to while it is validated."""

    inputs: Inputs
    variables: Mapping[str, Floats] = field(default_factory=dict)  # those of the plant's `system`
    others: Mapping[str, Other] = field(default_factory=dict)  # its variables that are not matrices
