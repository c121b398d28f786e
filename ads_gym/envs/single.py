"""The models as Gymnasium `Env`s."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from ads_gym.envs import interface
from ads_gym.envs.arguments import build_task
from ads_gym.envs.base import METADATA, EnvState, RenderMode, SimulatedEnv
from ads_gym.envs.documenting import env_of
from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE
from ads_gym.sim.records import REWARD
from ads_gym.sim.simulator import Simulator


class AdEnv(SimulatedEnv, gym.Env[np.ndarray, np.ndarray]):
    """One replica of the simulator."""

    metadata = METADATA

    def __init__(
        self, *positional: Any, render_mode: RenderMode | None = None, **arguments: Any
    ) -> None:
        if positional and _is_config(config := positional[0]):
            arguments, positional = {**config, **arguments}, positional[1:]
            render_mode = arguments.pop("render_mode", render_mode)
        task = build_task(self.model.env_id, *positional, **arguments)
        self._set_up(Simulator(task), render_mode)
        self.observation_space = interface.observation_space(self.task)
        self.action_space = interface.action_space(self.task)
        self._action_shape = (self.task.action_size,)
        self._steps_left = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, from empty queues or `options["queues"]`; return observation, info."""
        seed = interface.checked_seed(seed)
        queues = interface.checked_options(options, "queues").get("queues")
        outcome = self._restart([seed], queues, np.ones(1, bool))
        super().reset(seed=seed)
        self._steps_left = self.task.episode_steps
        return outcome.observations[0], interface.info_of(self.task, outcome, 0)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Serve the queries up to the next decision; return Gymnasium's five results."""
        if not self._simulator.started:  # spelt out, since a call is 1% of this step
            self._require_reset("step")
        outcome = self._simulator.step(action, self._action_shape)
        self._steps_left -= 1
        reward, info = outcome.totals.item(REWARD), interface.info_of(self.task, outcome, 0)
        if self._renderer or self._statistics:
            self._record(action, outcome, reward, info)
        return outcome.observations[0], reward, False, self._steps_left <= 0, info

    def restore_state(self, state: EnvState, seed: int | None = None) -> None:
        super().restore_state(state, seed)
        self._steps_left = self.task.episode_steps - self._simulator.steps.item()

    def action_masks(self) -> np.ndarray:
        """For each slot in turn, whether each client, and then nobody, may be chosen."""
        self._require_reset("action_masks")
        return self._simulator.allowed()[0]

    def query_counts(self) -> np.ndarray:
        """How often each keyword has been asked for in this episode."""
        return self._query_counts()[0]

    def render(self) -> Any:
        """The episode so far, as text or as a picture."""
        return self._view(0)


@env_of(REVENUE)
class AdAllocationEnv(AdEnv):
    """`AdAllocation-v0`: a search engine fills page slots with ads, to earn the most revenue.

    Clients pay their bid for each click, against a budget for each cycle. Charges beyond the budget
    join the client's queue as overdraft, which later cycles' unused budget pays off.

    Action:
        `Box(-1, 1, (clients,))`: a weight for each client. Each query gets the matching with the
        most weight x bid x click rate, and a weight of 0 or less is not shown. With assignments,
        `MultiDiscrete`: a client for each slot, where the number of clients means nobody.

    Reward:
        Billed revenue, less `overdraft_penalty` x the total overdraft at a cycle's end. An episode
        starts from empty queues, and is truncated after `cycles`; it never terminates.
    """


@env_of(IMPRESSIONS)
class AdImpressionsEnv(AdEnv):
    """`AdImpressions-v0`: a search engine fills page slots with ads, to earn the most clicks.

    Each client is owed a number of impressions in each cycle, and its queue is what is still owed.

    Action:
        `Box(-1, 1, (clients,))`: an entry a adds a bonus sinh(k a) to the client's click rates, and
        each query gets the best matching. Each short-term type adds an entry: the share of its
        requirement to waive. With assignments, `MultiDiscrete`: a client for each slot.

    Reward:
        Clicks, less short-term clients' unhappiness and `credit_penalty` x the total queue at a
        cycle's end. An episode starts from empty queues, and is truncated after `cycles`.
    """


@env_of(VALUE)
class AdValueEnv(AdEnv):
    """`AdValue-v0`: ads are shown within budgets, to earn the most value.

    A click has a value apart from its charge: a conversion, an impression's quality under a cap, or
    a predicted click that is bought at an auction's market price.

    Action:
        `Box(-1, 1, (clients,))`: an entry a sets the client's price, to `task.price_scale` x
        ((1 - a) / (1 + a))². Each query gets the matching with the most click rate x (value -
        price x charge). With `bid_actions`, an entry is the bid for each unit of value, which is
        1 / price. With assignments, `MultiDiscrete`: a client for each slot.

    Reward:
        Value whose charges are billed, less `overdraft_penalty` x `task.price_scale` x the total
        overdraft at a cycle's end. An episode starts from empty queues, and is truncated after
        `cycles`.
    """


def _is_config(argument: Any) -> bool:
    """RLlib passes every argument in one dict. A scenario's own dict has a version."""
    return isinstance(argument, Mapping) and "format_version" not in argument
