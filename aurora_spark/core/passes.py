"""How a method asks for sums over all units without knowing where the units live.

A fit is a generator. It yields a `Pass` and is sent that pass's result. An engine advances the fits of
every group, arm and metric in step, so that they share each scan.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar, cast

from aurora_spark.core.block import Block
from aurora_spark.core.groups import Groups

T = TypeVar("T")


def unchanged(statistics: Any) -> Any:
    """The `solve` of a pass whose result is its sums."""
    return statistics


@dataclass(frozen=True)
class Pass:
    """`summarise` each block, `merge` the results, then `solve`. Both functions travel to executors.

    A `bulky` pass gathers a sample of units, so it is solved on an executor and never on the driver.

    Example:
        >>> import numpy as np
        >>> grand_mean = Pass(lambda block: (block.filled.sum(), block.count.sum()), lambda sums: sums[0] / sums[1])
        >>> blocks = [Block(np.full((2, 1), value), np.arange(1), np.empty((0, 1))) for value in (1.0, 3.0)]
        >>> float(grand_mean.solve(merge(*map(grand_mean.summarise, blocks))))
        2.0
    """

    summarise: Callable[[Block], Any]
    solve: Callable[[Any], Any] = unchanged
    bulky: bool = False

    def over(self, block: Block) -> Any:
        """Returns the result, where one block holds all the units."""
        return self.solve(self.summarise(block))


Fit = Generator[Pass, Any, T]


def merge(left: Any, right: Any) -> Any:
    """Add statistics: None is zero, tuples add by position, dicts by key, and the rest with `+`."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return left | {key: merge(left.get(key), value) for key, value in right.items()}
    if isinstance(left, tuple):
        return getattr(type(left), "_make", tuple)(map(merge, left, right))
    return left + right


def merge_into(totals: dict[Any, Any], key: Any, statistics: Any) -> None:
    """Add statistics to the total under a key."""
    totals[key] = merge(totals.get(key), statistics)


def _summarise_all(passes: Sequence[Pass], block: Block) -> tuple[Any, ...]:
    return tuple(one.summarise(block) for one in passes)


def _solve_all(passes: Sequence[Pass], statistics: tuple[Any, ...]) -> list[Any]:
    return [one.solve(part) for one, part in zip(passes, statistics, strict=True)]


def combine(passes: Sequence[Pass]) -> Pass:
    """Returns a pass that runs several in one scan. Its result is the list of their results."""
    bulky = any(one.bulky for one in passes)
    return Pass(partial(_summarise_all, passes), partial(_solve_all, passes), bulky)


def _summarise_groups(passes: Sequence[Pass | None], block: Block) -> dict[int, Any]:
    if block.groups is None:
        return {} if passes[0] is None else {0: passes[0].summarise(block)}
    spans = enumerate(zip(passes, Groups.of(block, len(passes)).spans, strict=True))
    return {
        group: one.summarise(replace(block.take(span), groups=None))
        for group, (one, span) in spans
        if one is not None and span.stop > span.start
    }


def _solve_groups(passes: Sequence[Pass | None], statistics: dict[int, Any]) -> list[Any]:
    return [None if one is None else one.solve(statistics[group]) for group, one in enumerate(passes)]


def for_each_group(passes: Sequence[Pass | None]) -> Pass:
    """Returns a pass over a batch that gives each group its own pass, or none. Its result is the list of theirs."""
    bulky = any(one.bulky for one in passes if one is not None)
    return Pass(partial(_summarise_groups, passes), partial(_solve_groups, passes), bulky)


def _summarise_prepared(prepare: Callable[[Block], Block], summarise: Callable[[Block], Any], block: Block) -> Any:
    return summarise(prepare(block))


def through(prepare: Callable[[Block], Block], fit: Fit[T]) -> Fit[T]:
    """The fit, seeing every block as `prepare` changes it."""
    result = None
    while True:
        try:
            wanted = fit.send(result)
        except StopIteration as stop:
            return cast(T, stop.value)
        result = yield replace(wanted, summarise=partial(_summarise_prepared, prepare, wanted.summarise))


def advance(fits: dict[Any, Fit[Any]], results: dict[Any, Any], done: dict[Any, Any]) -> dict[Any, Pass]:
    """Send each fit its result (None to start it). Returns the next passes; finished fits go in `done`."""
    wanted = {}
    for key, result in results.items():
        try:
            wanted[key] = fits[key].send(result)
        except StopIteration as stop:
            done[key] = stop.value
    return wanted


def run_fits(fits: dict[int, Fit[T]], scan: Callable[[dict[int, Pass]], dict[int, Any]]) -> dict[int, T]:
    """Advance all fits in step. `scan` runs one pass for each over its units, and returns the results."""
    done: dict[int, T] = {}
    wanted = advance(fits, dict.fromkeys(fits), done)
    while wanted:
        wanted = advance(fits, scan(wanted), done)
    return done


def in_memory(fit: Fit[T], blocks: Sequence[Block]) -> T:
    """Returns the result of a fit, with all its passes run over blocks that are at hand."""

    def scan(passes: dict[int, Pass]) -> dict[int, Any]:
        return {0: passes[0].solve(reduce(merge, map(passes[0].summarise, blocks)))}

    return run_fits({0: fit}, scan)[0]


def together(*fits: Fit[Any]) -> Fit[list[Any]]:
    """Run fits in step, sharing scans, and return all their results."""
    numbered = dict(enumerate(fits))
    done: dict[int, Any] = {}
    wanted = advance(numbered, dict.fromkeys(numbered), done)
    while wanted:
        results = yield combine(list(wanted.values()))
        wanted = advance(numbered, dict(zip(wanted, results, strict=True)), done)
    return [done[index] for index in numbered]
