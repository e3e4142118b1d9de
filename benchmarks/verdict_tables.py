"""The measurements of `benchmarks.verdicts` as tables. A family's worst figure is that of its worst setting."""

from __future__ import annotations

import pandas as pd

from benchmarks.tables import markdown


def _percent(share: float, digits: int = 0) -> str:
    return "" if pd.isna(share) else f"{share:.{digits}%}"


def _mean(runs: pd.DataFrame, prefix: str) -> float:
    """Over every column that starts so."""
    return float(runs.filter(regex=f"^{prefix}").stack().astype(float).mean())


def _wrong(runs: pd.DataFrame, prefix: str = "") -> pd.Series:
    """Each experiment's share of wrong calls, which is zero if it made none."""
    return (1 - runs[f"{prefix}right"] / runs[f"{prefix}calls"]).fillna(0)


def _calls(runs: pd.DataFrame) -> dict[str, str]:
    return {
        "wrong calls": _percent(_wrong(runs).mean(), 1),
        "worst setting": _percent(_wrong(runs).groupby(runs["setting"]).mean().max(), 1),
        "pooled": _percent(1 - runs["right"].sum() / max(runs["calls"].sum(), 1e-9), 1) * bool(runs["calls"].any()),
        "right calls": f"{runs['right'].mean():,.0f}",
        "t-tests: wrong": _percent(_wrong(runs, "rival ").mean(), 1),
        "t-tests: right": f"{runs['rival right'].mean():,.0f}",
    }


def _any_calls(runs: pd.DataFrame) -> dict[str, str]:
    called = runs["calls"] > 0
    return {
        "experiments": str(len(runs)),
        "with any call": _percent(called.mean(), 1),
        "worst setting": _percent(called.groupby(runs["setting"]).mean().max()),
        "t-tests: with any call": _percent((runs["rival calls"] > 0).mean()),
    }


def _coverage(runs: pd.DataFrame) -> dict[str, str]:
    by_setting = runs.filter(regex="^lifts").groupby(runs["setting"]).mean()
    return {
        "lifts": _percent(runs["lifts"].mean(), 1),
        "worst setting": _percent(by_setting["lifts"].min(), 1),
        "worst fifth": _percent(by_setting.filter(like="/").min(axis=None), 1),
        "share of units": _percent(_mean(runs, "held share_of_units")),
        "its width": _percent(_mean(runs, "width share_of_units")),
        "share of volume": _percent(_mean(runs, "held share_of_volume")),
        "in fifths": _percent(_mean(runs, "held by unit_size")),
        "in segments": _percent(_mean(runs, "held by part")),
        "quantiles": _percent(_mean(runs, "held lift_quantile")),
    }


def _curse(runs: pd.DataFrame) -> dict[str, str]:
    """Each experiment's totals are its called gains less its called losses, so that they cannot cancel."""
    runs = runs[runs["calls"] > 0]
    said, true = (
        runs.reindex(columns=[f"{kind} called_effect up", f"{kind} called_effect down"]).fillna(0) @ [1, -1]
        for kind in ("said", "true")
    )
    said, raw = ((totals / true.where(true > 0)).median() for totals in (said, runs["raw called"]))
    held = _percent(_mean(runs, "held called_effect"))
    return {
        "called effect over the truth": f"{said:.2f}",
        "its interval held": held,
        "raw over the truth": f"{raw:.2f}",
    }


def tables(runs: pd.DataFrame, each: bool) -> str:
    """With `each`, a row for each setting."""
    keys, is_aa = ["family", "setting"][: 1 + each], runs["family"].str.endswith("A/A")
    parts = ((_calls, runs[~is_aa]), (_any_calls, runs[is_aa]), (_coverage, runs), (_curse, runs[~is_aa]))
    return "\n\n".join(
        markdown(pd.DataFrame({"data": ", ".join(key)} | row(own) for key, own in chosen.groupby(keys, sort=False)))
        for row, chosen in parts
        if len(chosen)
    )
