"""Names for what other packages add: in code, or through an entry point of theirs."""

import importlib.metadata
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import TypeVar

from iqa_jax.errors import UsageError, UserError, unknown

T = TypeVar("T")


class Registry(Mapping[str, T]):
    """What users have added of one kind. A name alone never makes it import anything else.

    An entry point is loaded only when its name is asked for.
    """

    def __init__(self, kind: str, built_in: Callable[[], Collection[str]]):
        """The entry points of a `kind` such as "method" are in the group `iqa_jax.methods`."""
        self.kind, self.group, self._built_in = kind, f"iqa_jax.{kind}s", built_in
        self._added: dict[str, T] = {}

    def add(self, name: str, value: T) -> None:
        """A name may be added again, as when a notebook's cell runs twice."""
        if not (isinstance(name, str) and name.isidentifier()):
            raise UsageError(f"Name a {self.kind} with letters, digits and _, and not {name!r}.")
        if name in self._built_in():
            raise UsageError(f"iqa_jax has a {self.kind} '{name}' already. Choose another name.")
        self._added[name] = value

    def check(self, name: str) -> None:
        """That `name` is built in or registered. The error says how to register it."""
        if name not in self._built_in() and name not in self:
            error = unknown(self.kind, name, [*self._built_in(), *self])
            raise UsageError(f"{error} {self.advice(name)}")

    def advice(self, name: str) -> str:
        return (
            f"If it is your own, call iqa_jax.register_{self.kind} first; or, for the commands, "
            f"install a package with an entry point '{name}' in the group '{self.group}'."
        )

    def __getitem__(self, name: str) -> T:
        if name in self._added:
            return self._added[name]
        entry = self._entry_points()[name]
        try:
            return entry.load()
        except Exception as error:  # it is someone else's code
            raise UserError(
                f"The entry point of the {self.kind} '{name}', {entry.value}, does not load "
                f"({type(error).__name__}: {error}). Mend its package, or install it again."
            ) from error

    def __contains__(self, name: object) -> bool:
        return name not in self._built_in() and (
            name in self._added or name in self._entry_points()
        )

    def __iter__(self) -> Iterator[str]:
        names = {*self._added, *self._entry_points()}
        return iter(sorted(names.difference(self._built_in())))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _entry_points(self) -> dict[str, importlib.metadata.EntryPoint]:
        return {entry.name: entry for entry in importlib.metadata.entry_points(group=self.group)}
