"""What max-weight's step size ε means under each budget rule.

Under overdraft it scales the queues in the weights. Under underdraft it stands for the env's
credit limits. Under hard budgets there are no queues, so it means nothing.
"""

from typing import Any

import numpy as np

from ads_gym.scenario import Scenario
from ads_gym.sim.budget_rules import BudgetRule
from ads_gym.sim.task import Task
from ads_gym.theory.bounds.underdraft import paper_credit_limits


def env_settings_for(epsilon: float, rule: BudgetRule, market: Scenario) -> dict[str, Any]:
    """Return the env settings through which `epsilon` acts. Only underdraft has any."""
    return {"credit_limits": paper_credit_limits(market, epsilon)} if rule.keeps_credit else {}


def has_effect(epsilon: float, task: Task) -> bool:
    """Return whether `epsilon` acts in `task`: in the weights, or through the env's settings."""
    if not task.rule.why_no_epsilon:
        return True
    settings = env_settings_for(epsilon, task.rule, task.scenario)
    return bool(settings) and all(
        # The env rounds amounts up to the ledger's unit.
        np.allclose(getattr(task, name), amounts, rtol=0, atol=task.unit)
        for name, amounts in settings.items()
    )


def max_weight_remark(task: Task) -> str:
    """Return what a table must say beside max-weight's name in `task`; usually nothing."""
    return "greedy under hard budgets" if task.rule.caps_spend else ""
