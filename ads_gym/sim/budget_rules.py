"""All that differs between the budget rules, outside the kernels."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal


@dataclass(frozen=True)
class BudgetRule:
    """What happens when a cycle's charges differ from its budget.

    Code asks a rule for the property that it needs, and never compares names. Compiled code gets
    a property through the field of the same name in `records.Rules`.
    """

    name: str
    """The value of the env's `budget_rule` setting."""
    summary: str
    """What it does, for that setting's help."""
    caps_spend: bool = False
    """Whether an ad is shown only while the cycle's budget can pay for its click.

    There is then no overdraft, so the queues stay empty and every cycle starts afresh.
    """
    keeps_credit: bool = False
    """Whether unused budget is kept, up to a credit limit, as a queue below 0."""
    why_no_epsilon: str | None = None
    """Why max-weight's step size ε has no effect under this rule; None where it has one."""

    @property
    def is_plain_overdraft(self) -> bool:
        """Whether it is the paper's rule: excess charges queue up, and unused budget is lost."""
        return self == OVERDRAFT


OVERDRAFT = BudgetRule("overdraft", "charges beyond the budget are paid from later budgets")
HARD = BudgetRule(
    "hard",
    "an ad is shown only while the remaining budget covers its bid",
    caps_spend=True,
    why_no_epsilon="hard budgets leave no queues, so max-weight is greedy",
)
UNDERDRAFT = BudgetRule(
    "underdraft",
    "unused budget is also kept as credit",
    keeps_credit=True,
    why_no_epsilon="under underdraft, the env's credit_limits take the place of ε",
)
BUDGET_RULES = {rule.name: rule for rule in (OVERDRAFT, HARD, UNDERDRAFT)}

if TYPE_CHECKING:
    BudgetRuleName = str
else:
    BudgetRuleName = Literal[tuple(BUDGET_RULES)]
