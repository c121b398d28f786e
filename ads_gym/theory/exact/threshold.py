"""The paper's threshold policy for one client.

In its market, each cycle has one time slot and a budget of 1. An arrival brings two queries, and
each ad that is shown is clicked and costs 1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ads_gym._checks import number, whole_number
from ads_gym.errors import InputError
from ads_gym.theory.exact.chains import PER_STATE, stationary_law
from ads_gym.theory.work import Work

_SOLVES = 40  # about how many chains one search solves


class ThresholdRule(NamedTuple):
    """The parameters of the paper's threshold policy for one client.

    Each arrival brings two queries. The policy accepts both while the queue is below the threshold,
    and neither while it is above.

    Attributes:
        threshold: The queue length at which the policy randomises.
        p1: The probability of accepting exactly one query at the threshold.
        p2: The probability of accepting both queries at the threshold.
    """

    threshold: int
    p1: float = 0.0
    p2: float = 0.0

    def checked(self) -> "ThresholdRule":
        """Return a copy with Python numbers, or raise `InputError` if the rule is invalid."""
        p1, p2 = number("p1", self.p1, 0, 1), number("p2", self.p2, 0, 1)
        if p1 + p2 > 1:
            raise InputError(f"p1 + p2 must be at most 1, got {p1} + {p2}")
        return ThresholdRule(whole_number("threshold", self.threshold, 0), p1, p2)


def threshold_performance(rule: ThresholdRule, rate: float = 0.7) -> tuple[float, float]:
    """Return the exact gap and mean overdraft of a threshold policy on the `single` market.

    They come from solving the queue's Markov chain, rather than from the paper's closed form.

    Args:
        rule: The policy's parameters.
        rate: The probability that a time slot has an arrival. It must exceed 0.5.
    """
    threshold, p1, p2 = rule.checked()
    rate = number("rate", rate, 0.5, 1, above=True)
    Work().require(PER_STATE * threshold, f"a threshold of {threshold:,}")
    up = np.append(np.full(threshold, rate), [p2 * rate, 0])
    stay = np.append(np.zeros(threshold), [p1 * rate, 0])
    down = 1 - up - stay
    moves = sparse.csr_array(sparse.diags([down[1:], stay, up[:-1]], [-1, 0, 1]))
    moves.eliminate_zeros()
    law = stationary_law(moves)  # the empty queue's self-loop plays no part in it
    return float(law[0] * down[0]), float(law @ np.arange(len(law)))


def solve_threshold(gap: float, rate: float = 0.7, *, p1_share: float = 0.0) -> ThresholdRule:
    """Return the threshold policy that has exactly the given gap on the `single` market.

    Args:
        gap: The target gap per cycle.
        rate: The probability that a time slot has an arrival. It must exceed 0.5.
        p1_share: The ratio `p1 / (p1 + p2)`, which the gap alone does not determine. If this ratio
            cannot reach the gap even at `p1 + p2 = 1`, part of `p1` moves to `p2`.
    """
    gap, share = number("gap", gap, 1e-200, 1), number("p1_share", p1_share, 0, 1)

    def excess(rule: ThresholdRule) -> float:
        return math.log(max(threshold_performance(rule, rate)[0], 1e-300) / gap)

    # Each queue length is `odds` times as likely as the one before, which all but fixes the answer.
    odds = number("rate", rate, 0.5, 1, above=True) / max(1 - rate, 1e-300)
    threshold = int(math.log1p((2 * rate - 1) / gap) / math.log(odds))
    Work().require(_SOLVES * PER_STATE * threshold, f"a threshold of about {threshold:,}")
    while threshold and excess(ThresholdRule(threshold)) < 0:
        threshold -= 1
    while excess(ThresholdRule(threshold + 1)) >= 0:
        threshold += 1

    def along(distance: float) -> ThresholdRule:
        """From accepting nothing at 0, through the chosen mix at 1, to accepting both at 2."""
        p1 = share * min(distance, 2 - distance)
        return ThresholdRule(threshold, p1, min(distance, 1) - p1)

    return along(brentq(lambda distance: excess(along(distance)), 0, 2, xtol=1e-14))
