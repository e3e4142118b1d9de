"""Speed and memory: python -m benchmarks.speed [PART ...]. Run nothing else on the machine meanwhile."""

from __future__ import annotations

import argparse
from pathlib import Path

from benchmarks import decision_costs, events, in_process, metric_costs, nights, phases, report, stage
from benchmarks.cold import ColdBench
from benchmarks.on_spark import Bench
from benchmarks.tables import markdown

PARTS: tuple[str, ...] = (
    "in-process",
    "speed",
    "default",
    "phases",
    "events",
    "stage",
    "local-stage",
    "metrics",
    "decisions",
    "nights",
    "long-tail-nights",
    "groups",
    "local-groups",
    "growth",
    "cold",
    "local-memory",
    "footprint",
    "report-pages",
    "report-memory",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--folder", type=Path, default=Path("benchmark-output"), help="inputs are kept here")
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported; the rival runs once")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every count of units or events")
    parser.add_argument("--no-rival", action="store_true", help="leave out the slowest job")
    parser.add_argument("--case", action="append", choices=stage.CASES, help="of the stage; repeatable (default: all)")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    bench = None
    for part in args.parts or PARTS:
        if part == "in-process":
            table = in_process.measure(args.scale)
        elif part == "local-groups":
            table = in_process.groups(args.scale, args.repeats)
        elif part in ("cold", "local-memory"):
            cold = ColdBench(args.folder, args.repeats, args.scale)
            table = cold.cold() if part == "cold" else cold.local_memory()
        elif part.startswith("report"):
            measure = report.pages if part == "report-pages" else report.memory
            table = measure(ColdBench(args.folder, args.repeats, args.scale))
        else:
            bench = bench or Bench(args.folder, args.repeats, args.scale)
            if part == "events":
                table = events.measure(bench)
            elif part.endswith("stage"):
                table = (stage.measure if part == "stage" else stage.measure_locally)(
                    bench, args.case or [*stage.CASES]
                )
            elif part == "decisions":
                table = decision_costs.measure(bench)
            elif part == "metrics":
                table = metric_costs.measure(bench, args.case or metric_costs.CASES)
            elif part.endswith("nights"):
                table = nights.measure(bench, "dense" if part == "nights" else "long tail")
            elif part == "phases":
                table = phases.measure(bench)
            else:
                table = bench.speed(not args.no_rival) if part == "speed" else getattr(bench, part)()
        print(markdown(table), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
