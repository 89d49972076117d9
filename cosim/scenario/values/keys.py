"""Dotted keys, such as ``sensors."left wheel".period``."""

import json
import re
import tomllib
from typing import Any

from cosim.errors import ScenarioError

KeyPath = tuple[str, ...]

_PART = re.compile(r"""\s*("(?:[^"\\]|\\.)*"|'[^']*'|[^."']+?)\s*(\.|\Z)""", re.DOTALL)


def split(key: str) -> KeyPath:
    parts: list[str] = []
    position, more = 0, True
    while more:
        match = _PART.match(key, position)
        try:
            part = match[1] if match else ""
            parts.append(tomllib.loads(f"k = {part}")["k"] if part[:1] in "\"'" else part)
        except tomllib.TOMLDecodeError:
            raise ScenarioError(f"{key!r} is not a key", 'Write it like sensors."my probe".period.') from None
        assert match
        position, more = match.end(), bool(match[2])
    return tuple(parts)


def join(*path: str) -> str:
    """The inverse of `split`: quotes the parts that need it."""
    return ".".join(part if re.fullmatch(r"[\w*-]+", part) else json.dumps(part, ensure_ascii=False) for part in path)


def covers(pattern: KeyPath, path: KeyPath) -> bool:
    """Whether setting `pattern` also sets `path`."""
    return len(pattern) <= len(path) and all(a in ("*", b) for a, b in zip(pattern, path, strict=False))


def matches(pattern: KeyPath, path: KeyPath) -> bool:
    return len(pattern) == len(path) and covers(pattern, path)


def overlap(first: KeyPath, second: KeyPath) -> bool:
    return all(a == b or "*" in (a, b) for a, b in zip(first, second, strict=False))


def assignment(text: str) -> tuple[str, Any]:
    """Read ``KEY=VALUE`` from a command line. The value is TOML, or else text, so that `10ms` needs no quotes."""
    match = re.fullmatch(r"""((?:"(?:[^"\\]|\\.)*"|'[^']*'|[^="'])+)=(.*)""", text, re.DOTALL)
    if not match or not match[2].strip():
        raise ScenarioError(f"{text!r} is not KEY=VALUE", "Write it like --set sensors.probe.period=20ms.")
    key, value = match[1].strip(), match[2].strip()
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        if value.startswith("{"):
            mend = 'Quote the text in it, as in {kind = "periodic"}.'
            raise ScenarioError(f"{value!r} is not a TOML table", mend, key=key) from None
        return key, value
