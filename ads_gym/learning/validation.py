"""Scoring checkpoints against tuned max-weight, on traffic neither trained on nor reported."""

from collections.abc import Callable

import numpy as np

from ads_gym.agents.base import Agent
from ads_gym.agents.rules.max_weight import MaxWeight
from ads_gym.envs.vector import vector_env
from ads_gym.learning.registry import Learner, Metrics
from ads_gym.learning.run_folder import Plan
from ads_gym.scoring.defaults import default_warmup
from ads_gym.scoring.policy import AgentPolicy
from ads_gym.scoring.report import Report
from ads_gym.scoring.scores import score
from ads_gym.scoring.statistics import Estimate, spread_seed
from ads_gym.sim.task import Task

_MOST_STEPS_PER_TRAINING_STEP = 3  # in one validation, so that a very short run stays short


class Validation:
    def __init__(
        self, tasks: list[Task], epsilons: list[float | None], plan: Plan, learner: Learner
    ) -> None:
        self._seed = spread_seed(plan.seed, "validation")
        most_steps = _MOST_STEPS_PER_TRAINING_STEP * plan.steps
        shares = [
            min(learner.validation_episodes(task), most_steps // task.episode_steps) // len(tasks)
            for task in tasks
        ]
        self._envs = list(map(vector_env, tasks, np.clip(shares, 4, 1024).tolist()))
        self._references = [
            self._report(MaxWeight(env, epsilon), index)
            for index, (env, epsilon) in enumerate(zip(self._envs, epsilons, strict=True))
        ]

    def score(self, agent_for: Callable[[int], Agent], metrics: Metrics) -> Estimate:
        """The share of max-weight's regret that each market's agent removes, on average."""
        rows, errors = [], []
        for index, reference in enumerate(self._references):
            own = self._report(agent_for(index), index)
            least = 1e-9 * self._envs[index].task.price_scale
            assert own.regret and own.gap and reference.regret
            advantage = reference.regret - own.regret
            whole = max(abs(reference.regret.mean), least)
            row = {
                "overdraft": own.overdraft.mean,
                "advantage": advantage.mean,
                "regret": own.regret.mean,
                "gap": own.gap.mean,
                "max_weight_regret": reference.regret.mean,
                "regret_removed": advantage.mean / whole,
            }
            rows.append(row)
            errors.append(advantage.stderr / whole)
        metrics |= {f"eval/{name}": float(np.mean([row[name] for row in rows])) for name in row}
        return Estimate(metrics["eval/regret_removed"], float(np.linalg.norm(errors)) / len(errors))

    def _report(self, agent: Agent, index: int) -> Report:
        env = self._envs[index]
        warmup, seed = default_warmup(env.task), self._seed + index
        return score(AgentPolicy(agent), env, warmup=warmup, seed=seed, control_variates=True)
