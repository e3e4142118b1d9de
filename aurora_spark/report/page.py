"""Puts together one self-contained HTML page of bounded size, in two scans of `effects`.

The words around the cards and the scorecard are HTML. The rest is data, which the script shows one view at a time.
"""

from __future__ import annotations

import base64
import hashlib
import logging
import zlib
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from aurora_spark.core.block import Array
from aurora_spark.input.keys import key_parts
from aurora_spark.report import candidates, cards, home, scorecard, unit_rows, unit_store, unit_tables
from aurora_spark.report.candidates import Candidates, PlottedUnits
from aurora_spark.report.content import Comparison, Content
from aurora_spark.report.details import Details
from aurora_spark.report.elements import as_html, clipped, tag, verbatim
from aurora_spark.report.encoding import as_json, packed
from aurora_spark.report.query import Runner, as_text, key_hashes
from aurora_spark.tables import schema
from aurora_spark.text.names import names
from aurora_spark.wording import listing

log = logging.getLogger("aurora_spark")

# Under the 10 MB that mail and chat services commonly take.
MAX_BYTES = 9_500_000
# The comparisons' details may take this much of it, which is about two thousand of them. Units get the rest.
MAX_DETAILS_BYTES, MAX_COMPARISONS = 5_500_000, 2000
# About what a row of the scorecard takes, beside its names.
SCORECARD_ROW_BYTES = 150
# In the order in which they need each other.
SCRIPTS = (
    *("numbers", "elements", "data", "search", "filter", "units", "cells", "csv"),
    *("table", "chart", "cards", "views", "routes"),
)
# The page may load nothing, and run no script but its own, which the hash names.
POLICY = "default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{}'"


def _packaged(*path: str) -> str:
    return resources.files("aurora_spark.report").joinpath("/".join(path)).read_text(encoding="utf-8")


def _whole_groups(groups: Sequence[Any], most: int) -> int:
    """Returns how many comparisons to keep, from each one's group, so as to split no group unless it is the first."""
    return len(groups) if most >= len(groups) else groups.index(groups[most]) or most


def _details(comparisons: Sequence[Comparison], found: Candidates | None, content: Content) -> list[str]:
    """Returns the JSON of as many comparisons' details as fit."""
    texts, compressor, n_bytes = list[str](), zlib.compressobj(), 0.0
    for place, one in enumerate(comparisons):
        sample = PlottedUnits.none() if found is None else found.sample(place, one.answer.n_units)
        details = Details(one, sample, content.criteria, len(comparisons))
        texts.append(as_json(details.blocks()))
        # A card of its own takes more than its part of its experiment's. Base64 takes four bytes for three.
        own = texts[-1] + as_json(cards.cards([one], content.criteria))
        n_bytes += len(compressor.compress(own.encode()) + compressor.flush(zlib.Z_SYNC_FLUSH)) * 4 / 3
        n_bytes += SCORECARD_ROW_BYTES + len(as_json(_described(one)))
        if n_bytes > MAX_DETAILS_BYTES and place:
            return texts[: _whole_groups([each.answer.group for each in comparisons], place)]
    return texts


def _described(comparison: Comparison) -> dict[str, Any]:
    """Returns a comparison's values as a saved file has them, their names, and what its tables of units need."""
    answer, metric = comparison.answer, comparison.metric
    texts = {"scope": comparison.key, "names": names(answer.scope)}
    found = {name: [None if one is None else clipped(str(one)) for one in own] for name, own in texts.items()}
    return found | {"units": answer.n_units, "basis": metric.basis, "hasWholeSizes": metric.has_whole_sizes}


def _overview(comparisons: Sequence[Comparison], content: Content) -> dict[str, Any]:
    """Returns what the script needs at once: the run's names and words, and the scorecard."""
    run, criteria = content.run, content.criteria
    return {
        "runId": clipped(run.run_id),
        "scopeNames": [*run.by, "arm", "metric"],
        "keyNames": run.unit_columns,
        "tableNames": schema.added_names("effects", [*run.by, *run.unit_columns]),
        "noun": criteria.noun._asdict(),
        "howToAddUnits": home.HOW_TO_ADD_UNITS,
        "comparisons": [*map(_described, comparisons)],
        "firstSize": clipped(comparisons[0].metric.size),
        "scorecard": scorecard.columns(comparisons, criteria),
        "lookup": unit_tables.lookup([one.answer for one in comparisons], criteria),
    }


def _data(comparisons: Sequence[Comparison], details: Sequence[str], content: Content) -> dict[str, str]:
    """Returns the page's data, but for the units, from the details of its first comparisons."""
    shown = comparisons[: len(details)]
    large = {"cards": as_json(cards.cards(shown, content.criteria)), "details": f"[{','.join(details)}]"}
    compressed = {name: as_json(packed(text.encode())) for name, text in large.items()}
    return {"overview": as_json(_overview(shown, content))} | compressed


def _asked_hashes(keys: Iterable[object], columns: Sequence[str]) -> dict[str, int]:
    """Returns the hash of each key of these columns, by its text."""
    found = {}
    for key in keys:
        parts = [as_text(pa.array([part])) for part in key_parts(key, columns)]
        found[", ".join(map(str, pa.concat_arrays(parts)))] = int(key_hashes(parts)[0])
    return found


def _group_numbers(comparisons: Sequence[Comparison]) -> Array:
    return pd.factorize(pd.Series([one.answer.group for one in comparisons], dtype=object))[0]


def _markup(content: Content, shown: Sequence[Comparison], absent_keys: list[str], data: dict[str, str]) -> str:
    script = '"use strict";\n' + "\n".join(_packaged("scripts", f"{name}.js") for name in SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=POLICY.format(digest)),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", home.page_title(content)),
        verbatim("style", _packaged("page.css")),
    )
    body = tag(
        "body",
        home.header(content),
        home.view(content, [one.answer for one in shown], absent_keys),
        tag("main", id="view", hidden=""),
        home.footer(content),
        *(verbatim("script", text, type="application/json", id=f"{name}-data") for name, text in data.items()),
        verbatim("script", script),
    )
    return "<!DOCTYPE html>\n" + as_html(tag("html", head, body, lang="en"))


def render(content: Content, run_query: Runner, unit_keys: Iterable[object] = ()) -> str:
    """Returns the page's markup. It holds the units with these keys, whatever else it must leave out."""
    answers, asked = content.for_review(), _asked_hashes(unit_keys, content.run.unit_columns)
    comparisons = content.comparisons(answers[: _whole_groups([one.group for one in answers], MAX_COMPARISONS)])
    if not content.run.unit_columns:
        details = _details(comparisons, None, content)
        return _markup(content, comparisons[: len(details)], [], _data(comparisons, details, content))
    most = candidates.quota([one.answer.n_units for one in comparisons])
    query = candidates.query(content.locator(comparisons), most, np.array([*asked.values()], dtype=np.int64))
    found = Candidates.of(run_query(content.run.effects, query), most)
    present = set(found.rows.filter(found.rows["is_asked"])["unit"].to_pylist())
    if absent_keys := [key for key, one in asked.items() if one not in present]:
        log.warning(
            "WARNING: The report cannot hold %s, since no unit of its groups has that key.", listing(absent_keys)
        )

    details = _details(comparisons, found, content)
    shown = comparisons[: len(details)]
    groups, locator = _group_numbers(shown), content.locator(shown)
    rows = run_query(content.run.effects, unit_rows.query(locator, groups, found.in_order(groups)))
    data = _data(comparisons, details, content)
    room = MAX_BYTES - len(_markup(content, shown, absent_keys, data | {"units": ""}).encode())
    is_whole = len(rows) == sum(one.answer.n_units for one in shown)
    return _markup(
        content, shown, absent_keys, data | {"units": unit_store.encode(rows, locator.key_aliases, room, is_whole)}
    )
