"""Rerun the paper's simulations, with `auto` added, and redraw its five figures. Needs no JVM."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from aurora_spark.cli.flags.flag import Flag
from aurora_spark.engines import side_files
from aurora_spark.errors import SettingsError
from aurora_spark.simulate.figures import studies

FLAGS = {
    "figures": [
        Flag("--output", "DIR", "Where they go.", Path, default=Path("figures")),
        Flag("--repetitions", "N", "By default 10, or 1 with --quick. The paper used 100.", int),
        Flag("--quick", None, "A tenth of the units, and two points a panel."),
        Flag("--all-neighbours", None, "Run aurora-knn at K = 100 too, which takes hours."),
        Flag("--seed", "N", "Seeds the draws.", int, default=0),
    ]
}


def run(args: Namespace) -> None:
    from aurora_spark.simulate.figures import drawing

    repetitions = (1 if args.quick else 10) if args.repetitions is None else args.repetitions
    if repetitions < 1 or args.seed < 0:
        raise SettingsError("--repetitions must be at least 1, and --seed at least 0.")
    table = args.output / "errors.csv"
    side_files.check_writable("--output", str(table))
    errors = studies.errors(repetitions, bool(args.quick), bool(args.all_neighbours), args.seed)
    side_files.write_text(table, errors.to_csv(index=False, float_format="%.6g"))
    figures = {
        "1-two-replicates": drawing.two_replicates(args.seed),
        "2-homoskedastic": drawing.study("homoskedastic", errors),
        "3-weights": drawing.weights(20_000 if args.quick else 200_000, args.seed),
        "4-heteroskedastic": drawing.study("heteroskedastic", errors),
        "5-pareto": drawing.study("pareto", errors),
    }
    for name, figure in figures.items():
        figure.savefig(path := args.output / f"{name}.png", dpi=90)
        print(f"Wrote {path}")
