"""The end of a run: comparing the saved agent with max-weight, and checking the lower bound."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ads_gym._stored import write_json
from ads_gym.agents.base import Agent, OfferAgent
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.learning.run_folder import FORMAT_VERSION, PLOT, PRICE_PLOT, RESULT, Plan, Progress
from ads_gym.scoring.checks.checking import Check, check_agent
from ads_gym.scoring.defaults import affordable_episodes, default_warmup, with_affordable_cycles
from ads_gym.scoring.policy import AgentPolicy
from ads_gym.scoring.report import Report
from ads_gym.scoring.scores import score


@dataclass(frozen=True)
class FinalEvaluation:
    """The comparison and the lower-bound check at the end of a training run."""

    reports: dict[str, Report]
    """The reports, all on the same traffic and without control variates.

    The keys are `"max-weight"` for tuned max-weight, `"untrained"` for the rule that a network
    corrects, and `"learned"` for the saved agent. `td` has no `"untrained"` report.
    """
    epsilon: float | None
    """Tuned max-weight's ε, or None under a budget rule where ε has no effect."""
    check: Check
    """The result of checking the saved agent against the lower bound."""

    def to_dict(self) -> dict[str, Any]:
        """Return the evaluation as a dictionary that can be saved as JSON."""
        return {
            "reports": {name: report.to_dict() for name, report in self.reports.items()},
            "max_weight_epsilon": self.epsilon,
            "check": self.check.to_dict(),
        }


def evaluate_run(
    agent: Agent, untrained: Agent | None, plan: Plan, progress: Progress, folder: Path
) -> FinalEvaluation:
    """Compare `agent` with tuned max-weight, check it, and write the plots and the result."""
    epsilon = progress.epsilons[0]
    reports = compare_with_max_weight(agent, untrained, plan, epsilon)
    check = check_agent(agent, _evaluation_env(plan), plan.seed)
    conclusion = FinalEvaluation(reports, epsilon, check)
    plot_run(agent, conclusion, folder)
    write_result(conclusion, progress, folder)
    return conclusion


def compare_with_max_weight(
    agent: Agent, untrained: Agent | None, plan: Plan, epsilon: float | None
) -> dict[str, Report]:
    """Return the `reports` of a `FinalEvaluation`. This step computes no lower bound."""
    env = _evaluation_env(plan)
    agents = {"max-weight": MaxWeight(env, epsilon), "untrained": untrained, "learned": agent}
    play = partial(score, env=env, warmup=default_warmup(env.task), seed=plan.seed)
    # Plain means, so that `evaluate` gives the saved agent the very figures that its run reported.
    return {name: play(AgentPolicy(each)) for name, each in agents.items() if each}


def plot_run(agent: Agent, conclusion: FinalEvaluation, folder: Path) -> None:
    """Draw the comparison and, for an agent that sets prices, its prices beside max-weight's."""
    # Imported here, so that workers which only train or score do not load Matplotlib.
    from ads_gym.learning.price_plot import plot_prices
    from ads_gym.scoring.plots.reports import plot_reports

    reports, check = conclusion.reports, conclusion.check
    plot_reports(reports, folder / PLOT, floor=check.floor, floor_name=check.floor_name)
    if isinstance(agent, OfferAgent):
        reference = MaxWeight(reports["max-weight"].task, conclusion.epsilon)
        plot_prices(agent, reference, folder / PRICE_PLOT)


def write_result(conclusion: FinalEvaluation, progress: Progress, folder: Path) -> None:
    """Write the run's result.json."""
    summary = {name: getattr(progress, name) for name in ("steps", "seconds", "best_step")}
    write_json(
        folder / RESULT, {"format_version": FORMAT_VERSION, **summary, **conclusion.to_dict()}
    )


def _evaluation_env(plan: Plan) -> AdVectorEnv:
    task = with_affordable_cycles(plan.tasks[0])  # the agent's own has only the forecast
    return vector_env(task, affordable_episodes(task))
