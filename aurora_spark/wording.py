"""Pieces of messages.

A message names a setting through `setting`, and is spelled out only once its reader is known: as a keyword for a Python
caller, and as a flag on the command line.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable

# Private-use characters. `repr` escapes them, so no value that a message quotes can pass for a setting.
_OPEN, _CLOSE = "\ue000", "\ue001"
# Enough of another library's message to show its cause.
LONGEST_CAUSE = 400
# Control characters, line separators, lone surrogates, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# The password in an address such as s3a://key:password@bucket, and a signature or a token in its query.
_SECRET = re.compile(
    r"(://[^\s/:@]*:)(?!\d+/)\S+(?=@)|([?&;](?:sig|[\w-]*(?:signature|token|password|secret))=)[^\s&;'\"]+",
    re.IGNORECASE,
)

Spelling = Callable[[str], str]


def setting(keyword: str) -> str:
    """Stands for a setting in a message, until `spell_out` replaces it."""
    return f"{_OPEN}{keyword}{_CLOSE}"


def as_keyword(keyword: str) -> str:
    """A setting as a Python caller writes it."""
    return f"`{keyword}=`"


def spell_out(message: str, spelling: Spelling = as_keyword) -> str:
    """The message, with each setting in it as `spelling` gives it, and with no secrets."""
    return re.sub(rf"{_OPEN}(\w+){_CLOSE}", lambda found: spelling(found[1]), without_secrets(message))


def listing(values: Iterable[object], most: int = 20) -> str:
    """The first values, quoted, and a count of the rest."""
    shown = [repr(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(number: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def row_with(keys: Iterable[tuple[str, object]]) -> str:
    """Returns the words that point to a row by its keys' names and values, if it has any."""
    named = ", ".join(f"{name}={value!r}" for name, value in keys)
    return f"the row with {named}" if named else "one row"


def first_line(error: object) -> str:
    """The start of another library's error."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:LONGEST_CAUSE]


def without_secrets(text: str) -> str:
    """Returns the text with stars in place of any password or token in an address."""
    return _SECRET.sub(r"\1\2***", text) if "://" in text else text


def printable(line: str) -> str:
    """Returns one line for a terminal, with no secrets, and an escape for each character that it would act on."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], without_secrets(line))


def as_lines(lines: Iterable[str]) -> str:
    """Joins lines that may hold users' text, so that each stays one `printable` line."""
    return "\n".join(map(printable, lines))
