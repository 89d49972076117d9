"""TOML and JSON documents: reading with helpful errors, and writing."""

import json
import os
import re
import tomllib
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from cosim.errors import ScenarioError
from cosim.files.text.decoding import MEGABYTE, extension, line_at, read_text, tidy

MAX_DOCUMENT_BYTES = 16 * MEGABYTE
MAX_NESTING = 32
_WIDTH = 100

_STRING = r'''"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?'''
_STRUCTURE = re.compile(rf"{_STRING}|#.*|[\[\]{{}}]")
_DEEP_KEY = re.compile(rf"""^[ \t\[]*+(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}""", re.M)
# What a line that does not parse may hold, and the mend. `{0}` is the first group, and so on.
_HINTS = (
    (r"[“”„\u2018\u2019«»]", 'Replace the curly quotes with straight ones (").'),
    (r'"[^"]*\\[^"]*"', "Write paths with forward slashes, as a backslash starts an escape."),
    (r"[=:\[,]\s*(-?\d[\d.,]*(?:e-?\d+)? ?(?![eE][-+\d])[^\W\d][\w/]*|\d[\d.]* ?%)\s*(?:[,}\]#]|$)",
     'Put a value with a unit in quotes: "{0}".'),
    (r"=\s*(\[[^\"']*(?:;|\d +[-.\d])[^\"']*\])", 'Put MATLAB notation in quotes, "{0}", or write [[1, 2], [3, 4]].'),
    (r"=\s*(-?\d+),(\d+)\s*(?:#|$)", "Write a decimal point: {0}.{1}."),
    (r"[=:\[,]\s*-?(\.\d+|\d+\.(?!\d))", "Write a digit on both sides of the point, as in 0.5 or 1.0."),
    (r"[=:]\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"^\s*([\w.]*\*[\w.*]*)\s*=", 'Put a key with * in quotes: "{0}".'),
    (r"=\s*(?!true|false|inf|nan)([^\W\d][\w./-]*)\s*(?:[,}#]|$)", 'Put text in quotes: "{0}".'),
    (r"^\s*([\w.]+)\s*:", "Write {0} = ..., with an equals sign."),
)  # fmt: skip


def read_document(path: Path) -> dict[str, Any]:
    """The table that a TOML or JSON file holds. The extension tells which, or else the content."""
    text = read_text(path, limit=MAX_DOCUMENT_BYTES)
    kind = extension(path)
    if kind == ".json" or (kind != ".toml" and text.lstrip().startswith("{")):
        document = parse_json(text, path)
    else:
        document = _parse_toml(text, path)
    if not isinstance(document, dict):
        raise ScenarioError("the file holds no table of keys", 'Write it as {"key": value, ...}.', file=path)
    return document


def parse_json(text: str, path: Path, *, first_line: int = 1) -> Any:
    """Parse JSON, refusing repeated keys and deep nesting. `path` and `first_line` are for messages."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                places = re.finditer(re.escape(json.dumps(key, ensure_ascii=False)) + r"\s*:", text)
                lines = [str(line_at(text, place.start())) for _, place in zip(range(8), places, strict=False)]
                where = f" (it is on lines {', '.join(lines)})" if lines else ""
                raise ScenarioError(f"the key {key!r} comes twice in one table{where}", "Keep one.", file=path)
            table[key] = value
        return table

    _check_nesting(text, path)
    try:
        document = json.loads(text, object_pairs_hook=unique)
        if "\\u" in text:
            json.dumps(document, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        mend = "JSON needs double quotes, commas between items and none after the last, and has no comments."
        raise _syntax_error("JSON", error.msg, text, error.lineno, mend, path, first_line) from None
    except ScenarioError:
        raise
    except UnicodeEncodeError:
        raise ScenarioError("a \\u escape is half of a character", "Type the character itself.", file=path) from None
    except ValueError:
        raise ScenarioError("a number has thousands of digits", "Shorten it.", file=path) from None
    return document


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    _check_nesting(text, path)
    if deep := _DEEP_KEY.search(text):
        raise _too_deep(line_at(text, deep.start()), path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        reason, _, place = str(error).rpartition(" (at ")
        found = re.match(r"line (\d+)", place)
        line = int(found[1]) if found else text.rstrip().count("\n") + 1
        repeated = "twice" in reason or "overwrite" in reason
        mend = "Give each key and table once." if repeated else "Look for a missing quote, comma or bracket."
        raise _syntax_error("TOML", reason, text, line, mend, path) from None
    except ValueError:
        raise ScenarioError("a number has thousands of digits", "Shorten it.", file=path) from None


def _check_nesting(text: str, path: Path) -> None:
    depth = 0
    for match in _STRUCTURE.finditer(text):
        depth += (match[0] in "[{") - (match[0] in "]}")
        if depth > MAX_NESTING:
            raise _too_deep(line_at(text, match.start()), path)


def _too_deep(line: int, path: Path) -> ScenarioError:
    return ScenarioError(f"line {line} is nested more than {MAX_NESTING} deep", "Close the brackets.", file=path)


def _syntax_error(
    language: str, reason: str, text: str, line: int, mend: str, path: Path, first_line: int = 1
) -> ScenarioError:
    content = text.split("\n")[line - 1].strip()[:200]
    for pattern, hint in _HINTS:
        if found := re.search(pattern, content):
            mend = hint.format(*found.groups())
            break
    reason = reason[:1].lower() + reason[1:]
    return ScenarioError(
        f"line {line + first_line - 1} is not valid {language} ({reason}): {content[:80]!r}", mend, file=path
    )


def to_toml(document: Mapping[str, Any]) -> str:
    """TOML for people to read, with a line for each row of a matrix. TOML has no None, so such keys are left out."""
    return "\n".join(_section(document, ())).strip("\n") + "\n"


def _section(table: Mapping[str, Any], keys: tuple[str, ...]) -> list[str]:
    """Tables such as [plant] and [sensors.NAME] get headings. Deeper ones are inline while they fit on a line."""
    entries: list[str] = []
    sections: list[str] = []
    for name, value in table.items():
        if value is None:
            continue
        key = _key(name)
        if isinstance(value, Mapping):
            is_group = len(keys) == 1 and all(isinstance(other, Mapping) for other in table.values())
            if not keys or is_group or len(f"{key} = {_inline(value)}") > _WIDTH:
                sections += _section(value, (*keys, key))
                continue
        entries.append(f"{key} = {_block(value)}")
    heading = ["", f"[{'.'.join(keys)}]"] if keys and (entries or not sections) else []
    return heading + entries + sections


def _block(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) and len(value) > 1 and isinstance(value[0], list | tuple | Mapping):
        return "[\n" + "".join(f"  {_inline(row)},\n" for row in value) + "]"
    return _inline(value)


def _inline(value: Any) -> str:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(key)} = {_inline(item)}" for key, item in value.items() if item is not None)
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float):
        return repr(value)
    text = tomli_w.dumps({"v": value.as_posix() if isinstance(value, Path) else value})[len("v = ") : -1]
    # Reading tidies text, so what it would change is escaped.
    return text if tidy(text) == text else "".join(c if c.isascii() else f"\\U{ord(c):08X}" for c in text)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else _inline(str(name))


def write_atomically(path: Path, data: str | bytes) -> None:
    """Write a file, and its folders, so that readers see the old content or the new and never a part."""
    scratch = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            scratch.write_bytes(data.encode() if isinstance(data, str) else data)
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise ScenarioError(
            f"cannot write it ({error.strerror})", "Choose a place that you can write to and that has room.", file=path
        ) from None
