"""Where a variant comes from, so that its errors can point there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cosim.errors import ScenarioError, located
from cosim.scenario.overrides.application import Document, apply_edits
from cosim.scenario.overrides.edits import Edit, flatten
from cosim.scenario.values.keys import KeyPath, covers, join, overlap, split
from cosim.scenario.values.settings import shown


@dataclass(frozen=True, eq=False)
class Origin:
    """The layers that make one policy at one sweep point."""

    file: str
    base: Document
    shared: list[Edit]  # the point of the study's sweep
    policy: str
    edits: list[Edit]
    own: list[Edit]  # the point of the policy's own sweep

    @property
    def point(self) -> list[Edit]:
        return self.shared + self.own

    @property
    def policy_keys(self) -> list[KeyPath]:
        return [path for path, _ in self.edits + self.own]

    def document(self) -> Document:
        """A sweep over a plan's keys leaves the policies that have no plan as they are."""
        document = _at_point(self._swept(), self.own, self.edits)
        if any(path[0] == "plan" for path in self.policy_keys) or _names_a_planner(document.get("plan")):
            return document
        return {key: value for key, value in document.items() if key != "plan"}

    def _swept(self) -> Document:
        return _at_point(self.base, self.shared, [])

    @contextmanager
    def blamed(self, check: Callable[[Document], object] | None = None) -> Iterator[None]:
        """Put the policy or the sweep in front of an error's key, if it is to blame.

        `check` validates a document. With it the blame goes to the first layer that shows the same fault, which need
        not be one that names the key: a policy's longer packets may outgrow the file's slot.
        """
        try:
            with located(file=self.file):
                yield
        except ScenarioError as error:
            if check and _shows(error, lambda: check(self.base)):
                raise
            path = _path(error.key)
            if check:
                by_policy = bool(self.policy_keys) and not _shows(error, lambda: check(self._swept()))
            else:
                by_policy = path[:1] == ("plan",) or any(covers(key, path) for key in self.policy_keys)
            if path and any(overlap(path, key) for key, _ in (self.own if by_policy else self.shared)):
                error.key = f"sweep.{error.key}"
            elif check and self.point and not (by_policy and any(covers(key, path) for key, _ in self.edits)):
                point = self.point if by_policy else self.shared
                where = ", ".join(f"{join(*key)} = {shown(value)}" for key, value in point)
                error.problem = f"at the sweep point {where}, {error.problem}"
            with located(join("policies", self.policy) if by_policy else ""):
                raise


def _names_a_planner(plan: object) -> bool:
    return not isinstance(plan, dict) or "kind" in plan


def _at_point(document: Document, point: list[Edit], edits: list[Edit]) -> Document:
    """A swept kind is set once more, so that it also drops the keys that are there for the sweep's other kinds."""
    swept_kinds = [(path, value) for path, value in point if path[-1] == "kind"]
    return apply_edits(apply_edits(document, edits + flatten(point)), swept_kinds)


def _shows(error: ScenarioError, attempt: Callable[[], object]) -> bool:
    """Whether `attempt` fails as `error` did. If so its key is taken, which names a group and not one member."""
    try:
        attempt()
    except ScenarioError as other:
        if other.problem == error.problem and _path(other.key)[-1:] == _path(error.key)[-1:]:
            error.key = other.key
            return True
    return False


def _path(key: str) -> KeyPath:
    try:
        return tuple(part.partition("[")[0] for part in split(key))
    except ScenarioError:
        return ()
