"""The budget rules, and the properties in which they differ.

As an example of adding one, suppose that under `"strict"` a client that starts a cycle in overdraft
gets half its budget.

1. Declare it here. Add the property `cuts_debtors: bool = False` to `BudgetRule`, with the existing
   behaviour as its default. Then create the rule and list it in `BUDGET_RULES`. The envs' argument,
   its help text and the command-line flag follow from that.

       STRICT = BudgetRule("strict", "overdraft halves a client's budget", cuts_debtors=True)

2. Add the field `cuts_debtors: bool` to `Rules` in `records.py`, and act on it in `ledger.py`.
   There, `draw_contracts` draws a cycle's budgets, `room` says how much may still be charged
   (enforced only with `caps_spend`), and `post` updates a queue. For this rule, pass `rules` to
   `draw_contracts` from `open_cycle` and from `redrawing.py`, and add this before the draw:

       if rules.cuts_debtors and account.queue > 0:
           mean /= 2

3. Implement it again in `tests/reference.py`, and add it to `_OWN` in `tests/markets.py`.
   `pytest tests/sim/test_against_reference.py` then compares the two step for step.

4. Describe it in `docs/environments.md`, and run `python docs/env_tables.py`.

A budget rule should change a queue only in `post`. `info`, the penalty and the observation all use
its result, and `open_cycle` also runs at a reset. Whatever leaves a queue counts as billed, because
charged = billed + the increase in overdraft. So a rule that writes off debt must also subtract that
amount from `billed` in `stepping._settle`, and from that identity in the test.

Max-weight treats the new rule as overdraft. Code that depends on a particular rule refuses it,
including `AdValue-v0`, `adaptive` and the shipped agents. So do bounds, floors and exact
evaluation, until `theory/coverage.py` lists it.
"""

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
