"""XML as a tree that knows its lines. Entities are refused, so a file cannot expand or reach other files."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from cosim.errors import ScenarioError

MAX_NESTING = 100


@dataclass(slots=True)
class Element:
    tag: str
    """Without its namespace prefix."""
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    chunks: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.chunks).strip()

    @property
    def place(self) -> str:
        return f"line {self.line}"

    def all(self, tag: str) -> list["Element"]:
        """The children with this tag."""
        return [child for child in self.children if child.tag == tag]

    def below(self, tag: str) -> Iterator["Element"]:
        """The descendants with this tag, in file order."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.below(tag)

    def first(self, tag: str) -> "Element | None":
        return next(self.below(tag), None)


def parse_xml(text: str) -> Element:
    parser = expat.ParserCreate("utf-8")
    body = text.lstrip()
    skipped = text.count("\n", 0, len(text) - len(body))
    stack = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition(":")[2], attributes, parser.CurrentLineNumber + skipped)
        if len(stack) > MAX_NESTING:
            raise ScenarioError(f"{element.place} is nested more than {MAX_NESTING} deep", "Close the tags above it.")
        stack[-1].children.append(element)
        stack.append(element)

    def refuse(*_: object) -> None:
        line = parser.CurrentLineNumber + skipped
        raise ScenarioError(f"line {line} declares an XML entity or default", "Write its text out, and remove DOCTYPE.")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda chunk: stack[-1].chunks.append(chunk)
    parser.EntityDeclHandler = parser.AttlistDeclHandler = refuse
    try:
        parser.Parse(body.encode(), True)
    except expat.ExpatError as error:
        problem = f"line {error.lineno + skipped} is not valid XML ({expat.ErrorString(error.code)})"
        raise ScenarioError(problem, "Check that the file is whole, its tags close, and & is written &amp;.") from None
    return stack[0].children[0]
