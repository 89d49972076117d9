"""GML. NetworkX's own reader refuses repeated labels and parallel links, which most real files have."""

import html
import re
from dataclasses import dataclass, field
from typing import Any

from cosim.errors import ScenarioError
from cosim.files.graphs.graph import Listing

MAX_NESTING = 32
_TOKEN = re.compile(r'\n|#.*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_MEND = "Check that the file is whole, and that its quotes and brackets close."


@dataclass
class _Block:
    line: int
    pairs: list[tuple[str, "str | _Block"]] = field(default_factory=list)

    def blocks(self, key: str) -> list["_Block"]:
        return [value for name, value in self.pairs if name.lower() == key and isinstance(value, _Block)]

    def values(self) -> dict[str, Any]:
        """A repeated key, which is how NetworkX writes a list, gives a list."""
        found: dict[str, list[Any]] = {}
        for key, value in self.pairs:
            if key.lower() not in ("node", "edge") and value != "_networkx_list_start":
                key = key.lower() if key.lower() in ("id", "source", "target", "directed") else key
                found.setdefault(key, []).append(value.values() if isinstance(value, _Block) else value)
        return {key: values[0] if len(values) == 1 else values for key, values in found.items()}


def list_gml(text: str) -> Listing:
    graphs = _parse(text).blocks("graph")
    if not graphs:
        raise ScenarioError("the file holds no graph [ ... ]", "Check that it is GML.")
    attributes = graphs[0].values()
    listing = Listing(directed=attributes.get("directed") == "1", attributes=attributes)
    if len(graphs) > 1:
        listing.notes.append(f"Read only the first of the file's {len(graphs)} graphs.")
    for node in graphs[0].blocks("node"):
        values = node.values()
        listing.add_node(values.get("id"), values, f"line {node.line}")
    for edge in graphs[0].blocks("edge"):
        values = edge.values()
        listing.add_link(values.get("source"), values.get("target"), values, f"line {edge.line}")
    return listing


def _parse(text: str) -> _Block:
    line = 1
    stack = [_Block(line)]
    key = ""
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token[0] in "\n#":
            pass
        elif not key and token == "]" and len(stack) > 1:
            stack.pop()
        elif not key and (token[0].isalpha() or token[0] == "_"):
            key = token
        elif not key or token == "]" or (token[0] == '"' and token.count('"') < 2):
            wanted = f"a value for {key!r}" if key else "a key"
            raise ScenarioError(f"line {line} has {token[:40]!r} where GML needs {wanted}", _MEND)
        elif token == "[":
            if len(stack) > MAX_NESTING:
                raise ScenarioError(f"line {line} is nested more than {MAX_NESTING} deep", _MEND)
            block = _Block(line)
            stack[-1].pairs.append((key, block))
            stack.append(block)
            key = ""
        else:
            stack[-1].pairs.append(
                (key, re.sub(r"&#?\w{1,10};", lambda code: html.unescape(code[0]), token.strip('"')))
            )
            key = ""
        line += token.count("\n")
    if len(stack) > 1:
        raise ScenarioError(f"line {stack[-1].line} opens a bracket that is never closed", _MEND)
    return stack[0]
