"""The passes that follow the fit of a goal: how many units are chosen, and what launching to them is worth."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from aurora_spark.core.block import Array, Block, Sums, contrast, ratio
from aurora_spark.core.groups import Groups
from aurora_spark.core.passes import Fit, Pass
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Finding
from aurora_spark.core.sampling import Sample, in_sample
from aurora_spark.fit.plan import Task
from aurora_spark.fit.predictor import Predictor
from aurora_spark.fit.survey import OK
from aurora_spark.lifts.launch_value import SetSums, bucket_folds
from aurora_spark.lifts.overall import OVERALL_LEVEL, Jackknife
from aurora_spark.lifts.overall_sums import Jackknives, control_variate
from aurora_spark.tables.schema import LAUNCHES
from aurora_spark.text.answer import CHOSEN_UNITS, LAUNCH_BASE, LAUNCH_CURVE, LAUNCH_VALUE

ALL, CHOSEN, CHOSEN_LESS_ALL = LAUNCHES
# The curve gives the worth of these shares of the units, and of all. A few large units often bring most of it.
SHARES = np.array([0.01, 0.05, *(np.arange(1, 10) / 10)])
# The least estimate in each share comes from a sample of this many units, which puts it within a point.
CURVE_UNITS = 20_000


class Traffic(NamedTuple):
    """The denominators (A, K) that a total's units have, and the factor that turns its effect into its numerator's."""

    cells: Array
    scale: float

    @classmethod
    def of(cls, task: Task) -> Traffic:
        """Returns a total's traffic. An effect per user is scaled to the users of all the group's arms."""
        weighting = task.pairing.weighting
        cells = task.traffic if weighting is None else task.traffic * weighting.scales[:, None]
        return cls(cells, task.n_users if task.per_user else 1.0)


def _scaled(finding: Finding, scale: float, diagnostic: str, subject: str | None) -> Finding:
    return Finding(diagnostic, subject, *(None if one is None else one * scale for one in finding[2:6]))  # type: ignore[arg-type]


def of_all_units(findings: Sequence[Finding], traffic: Traffic) -> Iterator[Finding]:
    """Yields the worth of launching to all units, which is a total's overall effect, and the control's own total."""
    for one in findings:
        if one.diagnostic == "overall_effect":
            yield _scaled(one, traffic.scale, LAUNCH_VALUE, ALL)
        elif (one.diagnostic, one.subject) == (OVERALL_LEVEL, "control"):
            yield _scaled(one.without_interval(), traffic.scale, LAUNCH_BASE, None)


@dataclass(frozen=True, eq=False)
class Launch:
    """The choice of units in a batch's tasks. Only a total has `traffic`, by task."""

    problems: Sequence[Problem]
    predictor: Predictor
    traffic: Sequence[Traffic] | None

    def _groups(self, block: Block) -> Groups:
        return Groups.of(block, len(self.problems))

    def _sample_estimates(self, block: Block) -> Sample | None:
        rates = CURVE_UNITS / np.array([problem.n_units for problem in self.problems])
        if not len(block := block.take(in_sample(block, rates, self.problems[0].seed))):
            return None
        return Sample.of(block.ids, self._groups(block).index, self.predictor.goal * self.predictor.estimates(block))

    def _cut_offs(self, sample: Sample) -> Array:
        """Returns (S, G) the estimate that a unit must beat to be in each of the SHARES."""
        _, index, estimates = sample.arrays(by_group=True)
        return Groups(index, len(self.problems)).quantiles(estimates, 1 - SHARES, ~np.isnan(estimates))

    def _count(self, block: Block, estimates: Array) -> Array:
        """Returns (3, G) the number of the chosen units, their volume, and that of all units."""
        chosen, sizes = self.predictor.goal * estimates > 0, block.sizes(self.problems[0].is_total)
        return self._groups(block).sum(np.array([chosen, chosen * sizes, sizes]))

    def _count_only(self, block: Block) -> Array:
        return self._count(block, self.predictor.estimates(block))

    def _summarise(self, cut_offs: Array, block: Block) -> tuple[Array, SetSums, Array]:
        """Returns the counts, the sums of the chosen units, the others and the SHARES, and the numerators of all."""
        groups, model, goal = self._groups(block), self.predictor.lift_model, self.predictor.goal
        assert model is not None
        adjusted, folds = self.predictor.adjusted(block), bucket_folds(len(block.z))
        estimates, errors = model.means_and_errors(adjusted)
        held_out = np.array([model.held_out_estimates(adjusted, folds != fold) for fold in np.unique(folds)])

        def sets(values: Array) -> Array:
            in_shares = (goal * values > cut_off for cut_off in groups.each(cut_offs))
            return np.array([goal * values > 0, goal * values <= 0, *in_shares])

        sums = SetSums.of(adjusted, groups, sets(estimates), sets(held_out), estimates, errors)
        is_fitted = groups.each(self.predictor.statuses == OK)
        return (
            self._count(block, np.where(is_fitted, estimates, block.aggregate)),
            sums,
            groups.sum(adjusted.arms.numerator),
        )

    def _worth(self, sums: SetSums, numerators: Array) -> Array:
        """Returns (S, 4, G) the figures of each set, in the metric's units."""
        assert self.traffic is not None
        problems, cells = [self.predictor.problem, *self.problems[1:]], np.array([one.cells for one in self.traffic])
        jackknife = partial(Jackknife.of, problem=problems[0], control_variate=control_variate(problems))
        of_units = jackknife(of_all := Sums(np.moveaxis(numerators, -1, 0), cells))
        whole = (Jackknives.of_folds(problems) or [of_units])[0]
        found = sums.worth(of_all, jackknife, whole.widening)
        # An earlier period adjusts the overall effect otherwise than the units. The gap is shared out by the numerator.
        shares = ratio(sums.held_out.sum(axis=(1, 2)), numerators.sum(axis=(0, 1)), 0.0).clip(0, 1)
        found[:, [0, 2, 3]] += (shares * contrast(whole.levels - of_units.levels))[:, None]
        return found

    def _of_sets(self, figures: Array, traffic: Traffic, of_all: Finding) -> Iterator[Finding]:
        """Yields one task's findings, from the figures (S, 4) of its sets."""
        chosen, (value, error, lower, upper), *curve = (figures * traffic.scale).tolist()
        yield Finding(LAUNCH_VALUE, CHOSEN, *chosen)
        yield Finding(LAUNCH_VALUE, CHOSEN_LESS_ALL, 0.0 - value, error, 0.0 - upper, 0.0 - lower)
        yield from (Finding(LAUNCH_CURVE, f"{share:g}", *one) for share, one in zip(SHARES, curve, strict=True))
        yield of_all._replace(diagnostic=LAUNCH_CURVE, subject="1")

    def findings(self, of_fit: Sequence[Sequence[Finding]]) -> Fit[list[list[Finding]]]:
        """Yields the passes, and returns each task's findings. Those `of_fit` hold its overall effect."""
        found: list[list[Finding]] = [[] for _ in self.problems]
        for own, findings, traffic in zip(found, of_fit, self.traffic or (), strict=False):
            own += of_all_units(findings, traffic)
        if not self.problems[0].has_units:
            return found
        if self.traffic is None or self.predictor.lift_model is None or not self.problems[0].adds_up:
            counts = yield Pass(self._count_only)
        else:
            cut_offs = yield Pass(self._sample_estimates, self._cut_offs, bulky=True)
            counts, *sums = yield Pass(partial(self._summarise, cut_offs))
            for task, figures in enumerate(np.moveaxis(self._worth(*sums), -1, 0)):
                of_all = next((one for one in found[task] if one.subject == ALL), None)
                if self.predictor.gives_intervals[task] and of_all and np.isfinite(figures).all():
                    found[task] += self._of_sets(figures, self.traffic[task], of_all)
        for own, (n_chosen, chosen, volume) in zip(found, counts.T.tolist(), strict=True):
            own += [Finding(CHOSEN_UNITS, "units", n_chosen), Finding(CHOSEN_UNITS, "volume", chosen / (volume or 1))]
        return found
