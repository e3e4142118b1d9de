"""What a report costs: its size and its waits in Chromium, and the memory that writing it takes as runs grow."""

from __future__ import annotations

import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
from playwright.sync_api import Browser, sync_playwright

from aurora_spark import estimate_effects
from aurora_spark.simulate.ads import AdTraffic
from benchmarks.cold import LOCAL, ColdBench
from benchmarks.memory import peaks

# Each screen's size, and how many times slower its processor is made. Four is what Lighthouse takes for a phone.
SCREENS = {"desktop": ((1280, 900), 1), "phone": ((360, 740), 4)}
# Resolves once the view that the address names has been painted.
PAINTED = """async () => {
    do await new Promise(requestAnimationFrame);
    while (pendingSearch || document.getElementById("view").dataset.address !== location.hash);
    await new Promise(requestAnimationFrame);
}"""
# The units and the experiments of each page.
RUNS = ((50_000, 1), (50_000, 50), (1_000_000, 1))


def _waits(browser: Browser, path: Path, screen: str) -> dict[str, float]:
    """Returns the seconds of each step of a review, in a new tab."""
    (width, height), slower = SCREENS[screen]
    with browser.new_context(viewport={"width": width, "height": height}, offline=True) as context:
        page = context.new_page()
        context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": slower})
        steps: dict[str, Callable[[], object]] = {
            "Open": lambda: page.goto(path.as_uri()),
            "First details": lambda: page.locator("#scorecard a").first.click(),
            "First filter": lambda: page.locator('[data-name="largest"] textarea').fill("123"),
            "Next filter": lambda: page.locator('[data-name="largest"] textarea').fill("6540"),
            "Look up 100": lambda: page.fill("#query", "\n".join(map(str, range(100)))),
        }
        found = {}
        for name, step in steps.items():
            started = time.perf_counter()
            step()
            page.evaluate(PAINTED)
            found[name] = time.perf_counter() - started
        return found


def pages(bench: ColdBench) -> pd.DataFrame:
    """Returns each page's size, and the median waits on each screen. Every unit has a name."""
    bench.folder.mkdir(parents=True, exist_ok=True)
    rows, path = [], bench.folder / "page.html"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for units, experiments in RUNS:
            traffic = AdTraffic(int(units * bench.scale), experiments=experiments).tables()[0].to_pandas()
            traffic["name"] = "Advertiser " + traffic["advertiser_id"].astype(str)
            estimate_effects(traffic, label="name", by="experiment_id" if experiments > 1 else None).report(path)
            run = {
                "Units": f"{units:,}",
                "Experiments": experiments,
                "Page": f"{path.stat().st_size / 1e6:.1f} MB",
            }
            for screen in SCREENS:
                waits = pd.DataFrame(_waits(browser, path, screen) for _ in range(bench.repeats))
                rows.append(run | {"Screen": screen} | {name: f"{median(waits[name]):.2f} s" for name in waits})
    return pd.DataFrame(rows)


def memory(bench: ColdBench) -> pd.DataFrame:
    """Returns the time and the peak memory of `aurora-spark report` on each engine, as the run grows."""
    rows: list[dict[str, Any]] = []
    for units in (int(millions * 1_000_000 * bench.scale) for millions in (1, 3, 10)):
        tables, path = bench.folder / f"tables-{units}", bench.folder / "page.html"
        if not tables.exists():
            flags = ["--input", str(bench.source(units, "delta")), "--output", str(tables)]
            subprocess.run([*LOCAL, *flags], check=True, capture_output=True)
        for engine in ("spark", "local"):
            command = [LOCAL[0], "report", "--engine", engine, "--output", str(tables), "--report", str(path)]
            started = time.perf_counter()
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process, peaks(process.pid) as found:
                if process.wait():
                    raise subprocess.CalledProcessError(process.returncode, command)
            row = {"Engine": engine, "Units": f"{units:,}", "Page": f"{path.stat().st_size / 1e6:.1f} MB"}
            row["Time"] = f"{time.perf_counter() - started:.0f} s"
            rows.append(row | {f"Peak {kind}": f"{found[kind]:,.0f} MB" for kind in ("driver", "worker", "jvm")})
    return pd.DataFrame(rows)
