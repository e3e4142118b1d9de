"""What is learnt from a user's SQL. These types need no sqlglot, which a run with no SQL never imports."""

from __future__ import annotations

from enum import IntEnum, auto
from typing import NamedTuple


class Use(IntEnum):
    """What an expression asks of a column, from the least to the most."""

    TEXT = auto()  # its letters, as in LIKE or = '007'
    IDENTITY = auto()  # whether it is null, or equal to another column
    VALUE = auto()  # its place in an order, or whatever else a function makes of it
    NUMBER = auto()  # its size, in arithmetic or beside a number
    TRUTH = auto()  # whether it holds


class Suspect(NamedTuple):
    """A kind of row that some SQL passes over, though its writer can hardly have meant that.

    Such rows meet the `condition`. In the `message`, ROWS stands for their count.
    """

    subject: str
    condition: str
    message: str
    texts: frozenset[str]  # the SQL that passes over them
