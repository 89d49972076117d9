"""The one place where files are opened, unpacked and decoded."""

import codecs
import gzip
import io
import re
import stat
import unicodedata
import zlib
from pathlib import Path

from cosim.errors import ScenarioError, suggest

MEGABYTE = 2**20
MAX_BYTES = 256 * MEGABYTE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,80}encoding=["']((?:iso|windows|cp|latin|shift|euc|gb)[\w-]*)""", re.I)
_COLOUR = re.compile("\x1b\\[[0-9;]*m")
# Byte by byte, because two programs may have written to one file.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")


def read_bytes(path: Path, *, limit: int = MAX_BYTES) -> bytes:
    """The content of a regular file, unpacked if it is gzipped, and at most `limit` bytes long."""
    too_large = ScenarioError(
        f"the file holds more than the limit of {limit // MEGABYTE} MB",
        "Check that it is the right file, or cut it down to the part that you need.",
        file=path,
    )
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            what = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise ScenarioError(f"this is {what}, not a file", "Name an ordinary file.", file=path)
        if status.st_size > limit:
            raise too_large
        data = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise ScenarioError("there is no such file", _nearest_file(path), file=path) from None
    except ScenarioError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ScenarioError(f"cannot read it ({reason})", "Check its name and permissions.", file=path) from None
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        except (OSError, EOFError, zlib.error):
            raise ScenarioError("the gzip file is damaged or cut short", "Copy it again.", file=path) from None
    if len(data) > limit:
        raise too_large
    return data


def _nearest_file(path: Path) -> str:
    try:
        nearest = suggest(path.name, [other.name for other in path.parent.iterdir() if other.name != path.name])
    except OSError:
        return f"The folder {str(path.parent)!r} is missing too."
    return nearest if nearest.startswith("Did") else "Check the path."


def read_text(path: Path, *, limit: int = MAX_BYTES) -> str:
    """The text of a file in any usual encoding, with every line end turned into a line feed."""
    return decode(read_bytes(path, limit=limit), path)


def decode(data: bytes, path: Path) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or failing those Windows-1252. `path` is for messages."""
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except (UnicodeDecodeError, LookupError):
        if encoding.startswith(("utf-16", "utf-32")):
            raise ScenarioError(f"the {encoding.upper()} text is damaged", "Save it as UTF-8.", file=path) from None
        text = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # DOS, and loggers that lose power, pad the end. Serial consoles add colour codes.
    text = _COLOUR.sub("", tidy(text).rstrip("\x1a\x00"))
    if text.startswith("```") and text.rstrip().endswith("\n```"):
        text = text[text.index("\n") :].rstrip().removesuffix("```")
    if control := _CONTROL.search(text):
        raise ScenarioError(
            f"line {line_at(text, control.start())} holds binary data, not text",
            "Check that it is the right file, and save it as plain text (or a table as .xlsx).",
            file=path,
        )
    return text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    declared = _DECLARED.match(head)
    return declared[1].decode() if declared else "utf-8"


def tidy(text: str) -> str:
    """Remove differences that no editor shows: inner byte-order marks, no-break spaces and detached accents."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\xa0", " "))


def line_at(text: str, offset: int) -> int:
    """The number of the line that holds `text[offset]`, counted from 1."""
    return text.count("\n", 0, offset) + 1


def extension(path: Path) -> str:
    """The extension in lower case, looking through ".gz"."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def count(number: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "2 rows"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def some(names: list[str]) -> str:
    """The first few of `names`, for a message."""
    return ", ".join(map(repr, names[:5])) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
