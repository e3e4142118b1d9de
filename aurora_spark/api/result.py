"""What the library returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Generic

import pandas as pd

from aurora_spark.api.keywords import FrameT
from aurora_spark.core.block import Array
from aurora_spark.engines import side_files
from aurora_spark.engines.choice import engine_for
from aurora_spark.engines.interface import Engine
from aurora_spark.input.keys import key_parts
from aurora_spark.report import chart_figures, notebook, page
from aurora_spark.report.content import Content
from aurora_spark.tables.destination import one_place
from aurora_spark.tables.publish import publish
from aurora_spark.tables.run import Run, parts_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _several(given: object) -> list[object]:
    """Returns the values of an argument that takes one or several. Text is one value."""
    return [*given] if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]


@dataclass(frozen=True, eq=False, repr=False)
class Result(Run, Generic[FrameT]):
    """The tables of a run, as `estimate_effects` and `load_run` return them.

    It prints as the run's summary, and shows in a notebook as its scorecard.

    Attributes:
        effects: A row for each group, unit, treated arm and metric, in the same kind of frame as the input.
        models: The settings and the fitted terms, in pandas.
        diagnostics: The roll-up of the lifts, counts, checks and held-out errors, in pandas.
        scorecard: A row for each group, treated arm and metric, with its figures and its arm's decision, in pandas.
        run_id: The run's name.
        fit_id: Tells this fit from others under the same run id.
        by, unit_columns: The names of the key columns.
        n_units: The units in all groups.

    Example:
        >>> from aurora_spark import estimate_effects
        >>> from aurora_spark.simulate.ads import AdTraffic
        >>> result = estimate_effects(AdTraffic(units=500, large=True).tables()[0], run_id="monday")
        >>> result.summary()["units"], result.warnings
        (500, [])
    """

    effects: FrameT
    _release: Callable[[], None] | None = None

    def _on_engine(self) -> tuple[Engine, Run]:
        """Returns the engine that `effects` needs, and the run in that engine's own frame."""
        engine = engine_for(self.effects)
        run = Run(**parts_of(self))
        return engine, replace(run, effects=engine.own_effects(run))

    def _repr_html_(self) -> str:
        return notebook.as_table(self)

    def unit(self, key: object) -> FrameT:
        """Give one unit's rows of `effects`: one for each of its groups, treated arms and metrics.

        Args:
            key: The unit's key, or a tuple if that has several columns. 7 and "7" are the same key.

        Returns:
            The same kind of frame as `effects`. It is empty if no unit has this key.

        Raises:
            SettingsError: If the key has too few values or too many.

        Example:
            >>> from aurora_spark import estimate_effects
            >>> from aurora_spark.simulate.ads import AdTraffic
            >>> result = estimate_effects(AdTraffic(units=500).tables()[0].to_pandas())
            >>> result.unit(123)[["advertiser_id", "metric"]].values.tolist()
            [[123, 'cpc'], [123, 'ctr']]
        """
        values = dict(zip(self.unit_columns, key_parts(key, self.unit_columns), strict=True))
        return engine_for(self.effects).rows_with(self.effects, values)

    def write(self, output: str | os.PathLike[str] | None = None, *, output_schema: str | None = None) -> None:
        """Publish the run as four Delta tables, in place of any earlier run with its id.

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
            ['diagnostics', 'effects', 'models', 'scorecard']
        """
        one_place(output, output_schema)
        engine, run = self._on_engine()
        publish(run, engine.destination(output, output_schema))

    def report(
        self, path: str | os.PathLike[str], *, groups: Iterable[object] = (), unit_keys: Iterable[object] = ()
    ) -> None:
        """Write one self-contained HTML page about the run. It needs no tables.

        Args:
            path: A file on this machine, or with a scheme such as `s3a://` one that Spark can reach. It is replaced.
            groups: Limits the page to these groups, such as some experiments. One of several columns is a tuple.
            unit_keys: The keys of units that the page must hold, however large the run.

        Raises:
            SettingsError: If the file cannot be written, or the run lacks one of the groups.

        Example:
            >>> from aurora_spark import estimate_effects
            >>> from aurora_spark.simulate.ads import AdTraffic
            >>> estimate_effects(AdTraffic(units=500).tables()[0], method="auroral").report("report.html")
            >>> os.path.exists("report.html")
            True
        """
        side_files.check_writable("The path", path)
        engine, run = self._on_engine()
        side_files.write_text(path, page.render(Content.of(run, _several(groups)), engine.query, _several(unit_keys)))

    def charts(self, metric: str | None = None, *, arm: object = None, group: object = None) -> dict[str, Figure]:
        """Draw the report's charts of one comparison.

        Args:
            metric, arm, group: Which comparison. Each is needed only if the run has several.

        Returns:
            A Matplotlib figure for each chart, by its title.

        Raises:
            SettingsError: Unless the arguments leave just one comparison.

        Example:
            >>> from aurora_spark import estimate_effects
            >>> from aurora_spark.simulate.ads import AdTraffic
            >>> charts = estimate_effects(AdTraffic(units=500).tables()[0]).charts("cpc")
            >>> charts["Rate and mix"].savefig("rate_and_mix.png")
        """
        engine, run = self._on_engine()
        return chart_figures.figures(Content.of(run, [] if group is None else [group]), engine.query, arm, metric)

    def release(self) -> None:
        """Free the packed input. A Spark `effects` stays valid, but is slower and may read the input again."""
        if self._release is not None:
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
