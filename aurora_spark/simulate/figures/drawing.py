"""The paper's five figures."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from aurora_spark.simulate.figures import studies

X_LABELS = {
    "homoskedastic": "prior standard deviation",
    "heteroskedastic": "largest variance of a unit's mean",
    "pareto": "largest mean",
}
_LABELS = list(dict.fromkeys(label for labels in studies.METHODS.values() for label in labels))[1:]
_COLOURS = [colormaps["tab10"](i) for i in range(10)] + [colormaps["Dark2"](i) for i in (0, 5, 3)]


def two_replicates(seed: int) -> Figure:
    rng, figure, x = np.random.default_rng(seed), Figure((9, 3.8), layout="constrained"), np.linspace(-6, 6, 200)
    atoms = np.array([-3.0, 0.0, 3.0])
    density = np.exp(-0.5 * (x[:, None] - atoms) ** 2)
    panels = {
        "normal prior": (rng.normal(0.5, 2, 1000), 0.5 + 0.8 * (x - 0.5)),
        "three-point prior": (rng.choice(atoms, 1000), density @ atoms / density.sum(axis=1)),
    }
    for axes, (title, (truth, posterior_mean)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.scatter(*(truth + rng.standard_normal((2, 1000))), s=5, color="0.6")
        axes.plot(x, posterior_mean, label="posterior mean")
        axes.set(title=title, xlabel="first replicate", ylabel="second replicate")
        axes.legend()
    return figure


def weights(units: int, seed: int) -> Figure:
    figure = Figure((11, 3.5), layout="constrained")
    for axes, noise in zip(figure.subplots(1, 3, sharey=True), ("normal", "laplace", "rectangular"), strict=True):
        for variance in (400, 0.4):
            found = studies.weights(noise, variance, units, seed).to_numpy()
            (line,) = axes.plot(range(1, 10), found[1:], "o-", label=f"prior variance {variance}")
            axes.plot(0, found[0], "s", color=line.get_color())
        axes.set_xticks(range(10), ["int.", *map(str, range(1, 10))])
        axes.set(title=f"{noise} noise", xlabel="intercept, and order statistic")
    figure.axes[0].set_ylabel("coefficient")
    figure.axes[0].legend()
    return figure


def study(name: str, errors: pd.DataFrame) -> Figure:
    rows = errors[errors["study"] == name]
    panels = rows.groupby("panel", sort=False)
    shape, size = ((3, 2), (10, 10)) if len(panels) == 6 else ((1, 3), (12, 3.8))
    figure = Figure(size, layout="constrained")
    for axes, (panel, own) in zip(figure.subplots(*shape).ravel(), panels, strict=True):
        for label, line in own.groupby("method", sort=False):
            mean = line.groupby("x")["mse"].mean()
            if label == "auto":
                axes.plot(mean, "ko-", label=label, linewidth=2, markersize=4, zorder=3)
            else:
                style = "--" if "oracle" in label else "-"
                axes.plot(mean, style, marker=".", label=label, color=_COLOURS[_LABELS.index(label)])
        axes.set(title=panel, xlabel=X_LABELS[name], ylabel="mean squared error", yscale="log")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"{name.capitalize()} study. Repetitions: {rows['repetition'].nunique()}")
    return figure
