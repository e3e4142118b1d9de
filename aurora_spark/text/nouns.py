"""What to call the units in a sentence: "advertisers" if their key is `advertiser_id`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

# Words that end the name of a key, and do not say what it is the key of.
KEY_WORDS = {"id", "ids", "key", "code", "uuid", "guid", "name", "number", "num", "no", "nr", "hash", "pk", "sk"}
# A longer name would make each sentence hard to read.
MOST_WORDS, LONGEST_WORD = 3, 20


class Noun(NamedTuple):
    """The word for one unit, and for several."""

    one: str = "unit"
    many: str = "units"

    @classmethod
    def of(cls, key: Sequence[str]) -> Noun:
        """Returns the noun that a key of one column gives, if that is in plain words. Otherwise it is "unit"."""
        words = re.split(r"[ _.-]+|(?<=[a-z])(?=[A-Z])", key[0].strip(" _")) if len(key) == 1 else []
        words = [word.lower() for word in words]
        if words and words[-1] in KEY_WORDS:
            words.pop()
        are_plain = all(re.fullmatch(rf"[a-z]{{2,{LONGEST_WORD}}}", word) for word in words)
        # In `advertiserid` the key's word has no mark before it, and `users` is already plural. Neither is guessed at.
        if not (are_plain and 0 < len(words) <= MOST_WORDS) or re.search(r"(id|[^su]s)$", words[-1]):
            return cls()
        one = " ".join(words)
        return cls(one, re.sub(r"(?<=[^aeiou])y$", "ie", re.sub(r"(s|x|ch|sh)$", r"\1e", one)) + "s")

    def counted(self, number: int) -> str:
        """Returns a count of units, as in "1 advertiser" and "1,200 advertisers"."""
        return f"{number:,} {self.one if number == 1 else self.many}"
