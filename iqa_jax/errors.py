"""Errors that the user can put right. The command line prints them without a traceback."""

import difflib
import re
from collections.abc import Collection, Sequence

# Control characters but tab and newline, those that reorder text, and bytes that are not text.
_OBEYED = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def harmless(text: str) -> str:
    """Spells out, as in `\\x1b`, each character that a terminal would obey and not show."""
    return _OBEYED.sub(lambda found: ascii(found[0])[1:-1], text)


class UserError(ValueError):
    """Bad input or a failed run. The message says how to fix it."""

    exit_status = 1

    def __str__(self) -> str:
        return harmless(super().__str__())  # it names users' files


class UsageError(UserError):
    """A wrong flag, key or name."""

    exit_status = 2


def unknown(kind: str, name: object, choices: Collection[str]) -> UsageError:
    """The error for a name that is not among `choices`, suggesting the nearest one."""
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    listing = f" Choose from: {', '.join(choices)}." if len(choices) <= 20 or not nearest else ""
    return UsageError(f"Unknown {kind} '{name}'.{hint}{listing}")


def check_choice(kind: str, name: object, choices: Collection[str]) -> None:
    if name not in choices:
        raise unknown(kind, name, choices)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def listed(problems: Sequence[str], limit: int = 200) -> str:
    """Problems as indented lines."""
    lines = [f"  {problem}" for problem in problems[:limit]]
    if len(problems) > limit:
        lines.append(f"  ... and {len(problems) - limit} more")
    return "\n".join(lines)
