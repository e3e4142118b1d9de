"""What the library returns."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import pandas as pd

from aurora_spark import outputs
from aurora_spark.core.block import Array
from aurora_spark.engines.base import engine_for
from aurora_spark.report import notebook
from aurora_spark.tables.destination import one_place
from aurora_spark.tables.publish import publish
from aurora_spark.tables.run import Run


@dataclass(frozen=True, eq=False, repr=False)
class Result(Run):
    """The three tables of a run, as `estimate_effects` returns them.

    It prints as the run's summary, and shows in a notebook as a table of its comparisons.

    Attributes:
        effects: A row for each group, unit, treated arm and metric, in the same kind of frame as the input.
        models: The settings and the fitted terms, in pandas.
        diagnostics: The roll-up of the lifts, counts, checks and held-out errors, in pandas.
        run_id: The run's name.
        fit_id: Tells this fit from others under the same run id.
        by, unit: The names of the key columns.
        n_units: The units in all groups.

    Example:
        >>> from aurora_spark import estimate_effects
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> result = estimate_effects(AdTraffic(units=500, large=True).tables()[0], run_id="monday")
        >>> result.summary()["units"], result.warnings
        (500, [])
    """

    _release: Callable[[], None]

    def _repr_html_(self) -> str:
        return notebook.as_table(self)

    def write(self, output: str | os.PathLike[str] | None = None, *, output_schema: str | None = None) -> None:
        """Publish the run as three Delta tables, in place of any earlier run with its id.

        A Spark result is written by its session, which needs Delta. Any other is written with no JVM, to a folder on
        this machine. Both kinds, and the command line, can share a folder.

        Args:
            output: The folder of the tables.
            output_schema: A catalog schema, in place of `output`. It needs a Spark result.

        Raises:
            SettingsError: If both places or neither are given, or only Spark can write there.
            OutputError: If the place holds other data, or tables with other keys. Nothing is then written.
            DataError: If Spark had to read the input again, and it has changed since the fit or cannot be read.

        Example:
            >>> from aurora_spark import estimate_effects
            >>> from aurora_spark.simulate.ads import AdTraffic
            >>> estimate_effects(AdTraffic(units=500).tables()[0].to_pandas()).write("results")
            >>> sorted(os.listdir("results"))
            ['diagnostics', 'effects', 'models']
        """
        one_place(output, output_schema)
        engine = engine_for(self.effects)
        publish(replace(self, effects=engine.own_effects(self)), engine.destination(output, output_schema))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page about the run. It needs no tables.

        Args:
            path: A file on this machine, or with a scheme such as `s3a://` one that Spark can reach. It is replaced.

        Raises:
            SettingsError: If the file cannot be written.

        Example:
            >>> from aurora_spark import estimate_effects
            >>> from aurora_spark.simulate.ads import AdTraffic
            >>> estimate_effects(AdTraffic(units=500).tables()[0], method="auroral").report("report.html")
            >>> os.path.exists("report.html")
            True
        """
        outputs.check_page("The path", path)
        engine = engine_for(self.effects)
        outputs.write_page(path, engine.content(replace(self, effects=engine.own_effects(self))))

    def release(self) -> None:
        """Free the packed input. A Spark `effects` stays valid, but is slower and may read the input again."""
        self._release()


@dataclass(frozen=True, eq=False)
class MeansResult:
    """What `estimate_means` returns. Each array is (N,), in the order of the input's rows.

    Attributes:
        estimates: The denoised values.
        std_error, ci_lower, ci_upper, prob_positive: NaN where the method gives no uncertainty.
        raw_estimates: Each row's plain mean, or its plain statistic for another target.
        n_replicates: The values in each row that are not NaN.
        status: As in the `effects` table, such as "ok" or "sparse".
        models: The fitted terms.
        diagnostics: Counts, checks and held-out errors.

    Example:
        >>> from aurora_spark import estimate_means
        >>> estimate_means([[1.0, 3.0], [2.0, float("nan")]], "mean").status.tolist()
        ['ok', 'sparse']
    """

    estimates: Array
    std_error: Array = field(repr=False)
    ci_lower: Array = field(repr=False)
    ci_upper: Array = field(repr=False)
    prob_positive: Array = field(repr=False)
    raw_estimates: Array = field(repr=False)
    n_replicates: Array = field(repr=False)
    status: Array = field(repr=False)
    models: pd.DataFrame = field(repr=False)
    diagnostics: pd.DataFrame = field(repr=False)
