"""Finds the encoding of a text file."""

import json


def encoding_of(head: bytes, given: str | None = None) -> str:
    """Returns UTF-8, UTF-16 or UTF-32, as a file's first bytes show. The `given` code page is for one with no mark."""
    found = json.detect_encoding(head)
    return given if given and found == "utf-8" else found
