"""One-sided confidence bounds."""

import math

import numpy as np
from scipy import special

from optihold.base.arrays import Array
from optihold.runtime.laws.survey import CONFIDENCE


def share_bound(hits: int, trials: int, confidence: float = CONFIDENCE) -> float:
    """Clopper and Pearson's exact upper bound on the probability of a hit."""
    if hits >= trials:
        return 1.0
    return float(special.betaincinv(hits + 1, trials - hits, confidence))


def failure_bound(good: int, failed: int, checked: int, confirmed: int) -> float:
    """An upper bound on the share of feasible starts that fail.

    Of the `failed` loops a random `checked` were solved, and `confirmed` of those failed from a
    start that is not known to be infeasible. If not all were checked, each of the two shares gets
    half of the risk, by Bonferroni's inequality.
    """
    if checked == failed:
        return share_bound(confirmed, good + confirmed)
    confidence = (1 + CONFIDENCE) / 2
    failing = share_bound(failed, good + failed, confidence)
    bad = failing * share_bound(confirmed, checked, confidence)
    return bad / (bad + 1 - failing)


def mean_bound(values: Array) -> float:
    """An upper bound on the mean of independent values: Student's, with Johnson's term for skew.

    Excess costs have a long upper tail, for which Student's bound alone is too low.
    """
    if (count := len(values)) < 2:
        return math.nan
    mean, spread = float(values.mean()), float(values.std(ddof=1))
    if spread == 0:
        return mean
    t = float(special.stdtrit(count - 1, CONFIDENCE))
    skew = max(float(np.mean(((values - mean) / spread) ** 3)), 0)
    return mean + spread / math.sqrt(count) * (t + skew * (2 * t**2 + 1) / (6 * math.sqrt(count)))
