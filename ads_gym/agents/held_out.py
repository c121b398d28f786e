"""Running an agent on a held-out market, of which it knows only the budgets."""

from typing import Any

import numpy as np

from ads_gym.agents.base import Agent
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.sim.offers import to_actions, to_offers
from ads_gym.sim.task import Task

# The blocks of an observation that are divided by the task's scale.
_SCALED_BLOCKS = ("queues", "spend", "budget", "opening")


def training_task(task: Task, market: Scenario) -> Task:
    """Return the task with the settings and contracts of `task`, and the traffic of `market`."""
    scored = task.scenario
    if task.assigns or task.observe_traffic:
        raise InputError(
            "an agent that observes keywords cannot be carried to another market; leave out "
            "action_mode='assignment' and observe_traffic"
        )
    must_match = ["client_names", "num_slots", "short_term"]
    if market.query_log is not None:  # a cycle of another length would need other budgets
        must_match.append("cycle_length")
    for name in must_match:
        if (ours := getattr(market, name)) != (theirs := getattr(scored, name)):
            raise InputError(
                f"{market.name!r} and {scored.name!r} differ in {name} ({ours} and {theirs}); "
                "import both with the same flags"
            )
    if (market.query_log is None) != (scored.query_log is None):
        raise InputError(f"only one of {market.name!r} and {scored.name!r} has a query log")
    contracts = f"{task.model.contract}s"
    if not np.array_equal(getattr(market, contracts), task.contracts):
        market = market.replace(**{contracts: task.contracts})
    arguments = arguments_of(task)
    if market.query_log is not None and task.cycles == task.replayed_cycles:
        arguments["cycles"] = max(len(market.query_log) // market.cycle_length, 1)
    return build_task(task.model.env_id, market, **arguments)


class HeldOut(Agent):
    """An `agent` that was built for `training_task(task, ...)`, as a policy for `task`.

    An env scales its observations and actions by figures of its own market. This converts both, so
    that the agent reads the true amounts, and the env applies the prices that the agent chose.
    """

    stationary = False

    def __init__(self, task: Task, agent: Agent) -> None:
        super().__init__(task)
        self.agent = agent
        self._factors = np.ones(task.observation_size)
        for name in task.blocks.keys() & _SCALED_BLOCKS:
            self._factors[task.blocks[name]] = task.scale / agent.task.scale

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        """Return the agent's action in the held-out env's terms, and its next `state`."""
        actions, state = self.agent.predict(observation * self._factors, state, episode_start)
        if self.task.model.bills_value and not self.task.bid_actions:
            actions = to_actions(self.task, to_offers(self.agent.task, actions))
        return actions, state

    def act(self, observations: np.ndarray) -> np.ndarray:
        """Return the actions, as if each of the `observations` were its episode's first."""
        return self.predict(observations)[0]
