"""Fits a plan's tasks. Small ones that are alike go into batches, which a method with a group axis fits at once.

A batch of several tasks fits in memory. So one scan gathers it on an executor, and all of its passes run there.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, TypeVar

from aurora_spark.core.batching import gather
from aurora_spark.core.block import Block, block_size
from aurora_spark.core.passes import Fit, Pass, in_memory, run_fits
from aurora_spark.engines.interface import Packed
from aurora_spark.fit import explaining
from aurora_spark.fit.fitting import gather_evidence
from aurora_spark.fit.plan import Plan, Task
from aurora_spark.methods.grouped import GroupedMethod
from aurora_spark.methods.registry import Estimator

log = logging.getLogger("aurora_spark")
T = TypeVar("T")

# A batch holds about this many replicates: enough to hide the cost of each step, and few enough to share among cores.
BATCH_REPLICATES = 200_000
# A task counts as at least this many, since its rows of the small tables take memory too.
LEAST_REPLICATES = 400


def _replicates(task: Task) -> int:
    return max(task.problem.n_units * len(task.problem.buckets), LEAST_REPLICATES)


def _pool_of(task: Task) -> tuple[int, int]:
    """Returns what the tasks that teach each other have in common."""
    return task.metric_index, task.split


def make_batches(plan: Plan, estimator: Estimator) -> list[list[Task]]:
    """Returns the batches. An earlier period adjusts each task's cells in its own way, so such a task stands alone."""
    alike: dict[Any, list[Task]] = defaultdict(list)
    for task in plan.tasks:
        problem = task.problem
        joins = (
            isinstance(estimator.method, GroupedMethod)
            and not problem.has_before
            and 2 * _replicates(task) <= BATCH_REPLICATES
        )
        n_covariates = len(problem.covariates), explaining.width(plan.explaining(task), problem.n_units)
        shape = _pool_of(task), len(task.arm_keys), len(problem.buckets), n_covariates
        alike[shape if joins else task.number].append(task)
    return [batch for own in alike.values() for batch in gather(own, _replicates, BATCH_REPLICATES)]


def _keep(block: Block) -> list[Block]:
    return [block]


def _fit_gathered(start: Callable[[], Fit[T]], blocks: list[Block]) -> T:
    whole = Block.joined(sorted(blocks, key=lambda block: block.groups[0]))  # type: ignore[index]
    size = block_size(len(whole.z))
    return in_memory(start(), [whole.take(slice(first, first + size)) for first in range(0, len(whole), size)])


def _gathered(start: Callable[[], Fit[T]]) -> Fit[T]:
    return (yield Pass(_keep, partial(_fit_gathered, start), bulky=True))


class Batches:
    """A plan's tasks in batches, for one estimator. The `plan` gives their blocks a group axis."""

    def __init__(self, packed: Packed, plan: Plan, estimator: Estimator) -> None:
        self._packed, self._estimator, self._passes = packed, estimator, count(1)
        self.tasks = {batch[0].number: batch for batch in make_batches(plan, estimator)}
        joined = ((number, batch) for number, batch in self.tasks.items() if len(batch) > 1)
        places = {task.number: (number, place) for number, batch in joined for place, task in enumerate(batch)}
        self.plan = replace(plan, places=places)

    def _scan(self, passes: dict[int, Pass]) -> dict[int, Any]:
        log.info("Fitting %s, pass %d", self._estimator.name, next(self._passes))
        return self._packed.scan(self.plan, passes)

    def run(self, start: Callable[[list[Task]], Callable[[], Fit[T]]]) -> dict[int, T]:
        """Returns each batch's result. `start` gives what starts its fit, which may travel to an executor."""
        fits = {n: start(tasks)() if len(tasks) == 1 else _gathered(start(tasks)) for n, tasks in self.tasks.items()}
        return run_fits(fits, self._scan)

    def pooled(self) -> Callable[[Task], Any]:
        """Returns the function that gives what a task learns from all those of its metric. It takes one more scan."""
        method, by_pool = self._estimator.method, defaultdict(list)
        if not isinstance(method, GroupedMethod):
            return lambda task: None

        def start(tasks: list[Task]) -> Callable[[], Fit[Any]]:
            return partial(
                gather_evidence, method, [task.problem for task in tasks], [*map(self.plan.explaining, tasks)]
            )

        evidence = self.run(start)
        for number, tasks in self.tasks.items():
            by_pool[_pool_of(tasks[0])].append(evidence[number])
        learnt = {key: method.pool(found) for key, found in by_pool.items()}
        return lambda task: learnt[_pool_of(task)]

    def each(self, results: dict[int, list[T]]) -> Iterator[tuple[Task, T]]:
        """Yields every task with its own result, in the plan's order, from each batch's list of them."""
        for task in self.plan.tasks:
            number, place = self.plan.places.get(task.number, (task.number, 0))
            yield task, results[number][place]
