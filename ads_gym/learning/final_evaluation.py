"""How a run ends: the best checkpoint beside tuned max-weight, and the lower-bound check."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ads_gym._stored import write_json
from ads_gym.agents.base import Agent, OfferAgent
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.envs.vector import vector_env
from ads_gym.learning.price_plot import plot_prices
from ads_gym.learning.run_folder import FORMAT_VERSION, PLOT, PRICE_PLOT, RESULT, Plan, Progress
from ads_gym.scoring.checks.checking import Check, check_agent
from ads_gym.scoring.defaults import affordable_episodes, default_warmup, with_affordable_cycles
from ads_gym.scoring.plots.reports import plot_reports
from ads_gym.scoring.policy import AgentPolicy
from ads_gym.scoring.report import Report
from ads_gym.scoring.scores import score


@dataclass(frozen=True)
class FinalEvaluation:
    reports: dict[str, Report]
    """Tuned "max-weight", the "untrained" starting rule and the "learned" agent, paired.

    `td` has no "untrained" report, since it begins as tuned max-weight.
    """
    epsilon: float | None
    """Tuned max-weight's; None under the budget rules where ε has no effect."""
    check: Check

    def to_dict(self) -> dict[str, Any]:
        return {
            "reports": {name: report.to_dict() for name, report in self.reports.items()},
            "max_weight_epsilon": self.epsilon,
            "check": self.check.to_dict(),
        }


def evaluate_run(
    agent: Agent, untrained: Agent | None, plan: Plan, progress: Progress, folder: Path
) -> FinalEvaluation:
    task = with_affordable_cycles(plan.tasks[0])  # the agent's own has only the forecast
    env, warmup = vector_env(task, affordable_episodes(task)), default_warmup(task)
    reference = MaxWeight(env, progress.epsilons[0])
    agents = {"max-weight": reference, "untrained": untrained, "learned": agent}
    play = partial(score, env=env, warmup=warmup, seed=plan.seed)
    # Plain means, so that `evaluate` gives the saved agent the very figures that its run reported.
    reports = {name: play(AgentPolicy(each)) for name, each in agents.items() if each}
    verdict = check_agent(agent, env, plan.seed)
    conclusion = FinalEvaluation(reports, progress.epsilons[0], verdict)
    plot_reports(reports, folder / PLOT, floor=verdict.floor, floor_name=verdict.floor_name)
    if isinstance(agent, OfferAgent):
        plot_prices(agent, reference, folder / PRICE_PLOT)
    summary = {
        "steps": progress.steps,
        "seconds": progress.seconds,
        "best_step": progress.best_step,
    }
    write_json(
        folder / RESULT, {"format_version": FORMAT_VERSION, **summary, **conclusion.to_dict()}
    )
    return conclusion
