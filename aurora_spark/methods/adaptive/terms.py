"""The default's rows of the `models` table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from aurora_spark.core.block import Array
from aurora_spark.core.problem import Problem
from aurora_spark.core.records import Term
from aurora_spark.methods.adaptive.base_model import BaseModel
from aurora_spark.methods.adaptive.centre import OWN_TERMS, TRAIT_TERMS
from aurora_spark.methods.adaptive.correction import Solved
from aurora_spark.methods.linear.stratified import StratifiedModel
from aurora_spark.methods.noise.model import noise_terms


def _shared(base: BaseModel, solved: Solved) -> Iterator[tuple[str, str, Array]]:
    """Yields the component, the term and the values (G,) of the rows that every group has."""
    noise, prior, correction = base.noise, base.prior, solved.correction
    yield from (("evidence", "sign", noise.scale.sign), ("evidence", "offset", noise.scale.offset))
    yield from noise_terms(noise)
    yield "prior_log_variance", "intercept", np.log(prior.heterogeneity.variance)
    yield from (("prior_log_variance", *row) for row in zip(TRAIT_TERMS, prior.heterogeneity.slopes, strict=True))
    yield from (("sharing", "centre", prior.centre.design_effect), ("sharing", "heterogeneity", prior.design_effect))
    yield from (("prior_shape", "zero", prior.shape.weights[0]), ("blend", "adaptive", 1 - correction.coefficients[-1]))
    yield from (
        ("intervals", name, values) for name, values in zip(correction._fields[1:], correction[1:], strict=True)
    )


def by_group(
    base: BaseModel, solved: Solved, auroral: Sequence[StratifiedModel | None], problems: Sequence[Problem]
) -> list[list[Term]]:
    """Returns each group's rows. Normals with no weight, and a correction that is off, have none."""
    components, names, values = zip(*_shared(base, solved), strict=True)
    shape, shared = base.prior.shape, np.array(values, dtype=float).T.tolist()
    normals = np.array([shape.weights[1:], shape.multiples, shape.offsets, shape.variances]).T.tolist()
    centres, corrections = base.prior.centre.coefficients.T.tolist(), solved.correction.coefficients.T.tolist()
    out = []
    for group, (problem, rival) in enumerate(zip(problems, auroral, strict=True)):
        rows = [Term("evidence", "scale", setting="relative" if base.noise.scale.relative[group] else "absolute")]
        rows += map(Term, components, names, shared[group])
        rows += (
            Term("prior_mean", *row)
            for row in zip(("constant", *problem.covariates, *OWN_TERMS), centres[group], strict=True)
        )
        for j, normal in enumerate((one for one in normals[group] if one[0]), 1):
            named = zip(("weight", "multiple", "offset", "variance"), normal, strict=True)
            rows += (Term("prior_shape", f"{name}[{j}]", value) for name, value in named)
        if any(corrections[group]):
            rows += (Term("correction", *row) for row in zip(solved.names, corrections[group], strict=False))
        if rival is not None:
            rows.append(Term("blend", "auroral-pooled", corrections[group][-1]))
            # Auroral's weights describe the noise, so they are worth keeping even when it is not used.
            rows += (Term(f"auroral-pooled: {term.component}", *term[1:]) for term in rival.terms(problem))
        out.append(rows)
    return out
