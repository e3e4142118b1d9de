"""Runs the paper's simulation studies, with `auto` added."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from aurora_spark.api.estimation import estimate_means
from aurora_spark.simulate import paper

log = logging.getLogger("aurora_spark")

# "(oracle)" methods are given the true variances, as in the paper.
AURORA = ("auto", "auroral", "aurora-knn", "ccl", "mean")
METHODS = {
    "homoskedastic": (*AURORA, "median", "midrange", "james-stein (oracle)", "npmle"),
    "heteroskedastic": (*AURORA, "npmle", "sure (oracle)", "group-linear (oracle)", "group-linear"),
    "pareto": (*AURORA, "median", "pareto-mle"),
}


class Point(NamedTuple):
    study: str
    panel: str
    x: float
    draw: Callable[..., paper.Draw]
    k_max: int
    methods: tuple[str, ...]


def points(quick: bool, all_neighbours: bool) -> Iterator[Point]:
    """Yields the points of the paper's three studies.

    Quick mode has a tenth of the units. Nearest neighbours at K = 100 take minutes a point, so are optional.
    """
    units, k_max = (1000, 100) if quick else (10_000, 1000)

    def some(*values: float) -> tuple[float, ...]:
        return values[:: len(values) - 1] if quick else values

    for noise, prior in product(("normal", "laplace", "rectangular"), ("normal", "three-point")):
        for sd in some(0.25, 1, 2, 4):
            draw = partial(paper.homoskedastic, prior, noise, sd, units=units)
            yield Point("homoskedastic", f"{prior} prior, {noise} noise", sd, draw, k_max, METHODS["homoskedastic"])
    for (prior, noise), top in product(paper.HETEROSKEDASTIC, some(0.5, 1, 2, 3)):
        draw = partial(paper.heteroskedastic, prior, noise, top, units=units)
        yield Point("heteroskedastic", f"{prior} means, {noise} noise", top, draw, k_max, METHODS["heteroskedastic"])
    for (k, n), top in product(((20, units), (100, units), (100, 10 * units)), some(3, 5, 8)):
        methods = tuple(m for m in METHODS["pareto"] if m != "aurora-knn" or k < 100 or all_neighbours)
        draw = partial(paper.pareto, top, units=n, replicates=k)
        yield Point("pareto", f"K = {k}, N = {n:,}", top, draw, 100, methods)


def _error(point: Point, label: str, draw: paper.Draw) -> float:
    method, _, oracle = label.partition(" ")
    options: dict[str, Any] = {"k_max": point.k_max} if method == "aurora-knn" else {}
    found = estimate_means(draw.z, method, variances=draw.variances if oracle else None, options=options)
    return float(((found.estimates - draw.truth) ** 2).mean())


def errors(repetitions: int, quick: bool, all_neighbours: bool, seed: int) -> pd.DataFrame:
    """One row for each study, panel, x, method and repetition."""
    rows, todo = [], list(points(quick, all_neighbours))
    for number, point in enumerate(todo, 1):
        log.info("Point %d of %d: %s, %s, at %g", number, len(todo), point.study, point.panel, point.x)
        for repetition in range(repetitions):
            draw = point.draw(seed=seed + repetition)
            rows += [(*point[:3], label, repetition, _error(point, label, draw)) for label in point.methods]
    return pd.DataFrame(rows, columns=["study", "panel", "x", "method", "repetition", "mse"])


def weights(noise: str, prior_variance: float, units: int, seed: int) -> pd.Series:
    """Auroral's intercept and weights at K = 10, averaged over the held-out replicate."""
    models = estimate_means(
        paper.homoskedastic("normal", noise, prior_variance**0.5, units=units, seed=seed).z, "auroral"
    ).models
    return models[models["component"].str.startswith("bucket=")].groupby("term", sort=False)["value"].mean()
