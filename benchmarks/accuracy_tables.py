"""The accuracy benchmark's measurements as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from benchmarks.tables import markdown

FIFTHS = [f"0.95/{i}" for i in range(5)]


def _means(results: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Means over seeds, of the settings with effects and of those without."""
    means = results.groupby(["family", "setting"], sort=False).mean()
    is_aa = means.index.get_level_values("family").str.endswith("A/A")
    return means[~is_aa], means[is_aa]


def _ratios(means: pd.DataFrame, rivals: list[str]) -> pd.DataFrame:
    """The error of `auto` over each of the others'."""
    others = means.reindex(columns=["no effect", "one lift", "aggregate", "auroral", "base model"])
    others.insert(4, "best rival", means.reindex(columns=rivals).min(axis=1))
    return others.rdiv(means["auto"], axis=0)


def _percent(shares: pd.Series) -> pd.Series:
    return shares.map("{:.1%}".format)


def _tables(*frames: pd.DataFrame) -> str:
    return "\n\n".join(markdown(frame.reset_index()) for frame in frames if len(frame))


def each_setting(results: pd.DataFrame, rivals: list[str]) -> str:
    """A row for each setting."""
    effects, aa = _means(results)
    table = _ratios(effects, rivals).map("{:.3f}".format)
    table["90% covers"], table["95% covers"] = _percent(effects["0.9"]), _percent(effects["0.95"])
    table["worst fifth"] = _percent(effects[FIFTHS].min(axis=1))
    table["interval score"] = effects["0.95 score"].map("{:.3g}".format)
    return _tables(table, _percent(aa["0.95 called"]).to_frame("called"))


def overview(results: pd.DataFrame, rivals: list[str]) -> str:
    """A row for each family. Errors are geometric means over its settings, with the worst in brackets."""
    effects, aa = _means(results)
    errors = _ratios(effects, rivals).groupby("family", sort=False)
    covers, fifths = (shares.groupby("family", sort=False) for shares in (effects["0.95"], effects[FIFTHS].min(axis=1)))
    coverage = {
        "settings": covers.size(),
        "least covered": _percent(covers.min()),
        "most covered": _percent(covers.max()),
        "worst fifth": _percent(fifths.min()),
    }
    return _tables(
        errors.agg(lambda ratios: f"{np.exp(np.log(ratios).mean()):.2f} ({ratios.max():.2f})"),
        pd.DataFrame(coverage),
        effects.filter(["worst fifth by level"]).dropna(how="all").groupby("family").max().round(2),
        aa["0.95 called"].groupby("family", sort=False).max().map("{:.2%}".format).to_frame("most called"),
    )
