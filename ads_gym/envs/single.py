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
        """Start a new episode.

        Args:
            seed: The seed of the episode's queries, clicks and budget draws. An environment that
                was never seeded uses its `np_random_seed`. If you assign a generator to
                `np_random`, each reset without a seed draws one from it.
            options: `{"queues": [...]}` starts from the given queues instead of empty ones.

        Returns:
            The observation, and an `info` with the same keys as after a step.
        """
        seed = interface.checked_seed(seed)
        queues = interface.checked_options(options, "queues").get("queues")
        outcome = self._restart([seed], queues, np.ones(1, bool))
        super().reset(seed=seed)
        self._steps_left = self.task.episode_steps
        return outcome.observations[0], interface.info_of(self.task, outcome, 0)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Apply `action` to the queries that arrive before the next decision.

        Returns:
            The observation, the reward, `terminated` (always False), `truncated` and `info`.

        Raises:
            InputError: If the action has the wrong shape, is not finite, or names no valid choice.
        """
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
        """Return the valid assignment actions as a flat boolean mask, for MaskablePPO.

        For each page slot in turn, it has one entry for each client and then one for no ad.
        """
        self._require_reset("action_masks")
        return self._simulator.allowed()[0]

    def query_counts(self) -> np.ndarray:
        """Return the number of queries for each keyword so far in this episode."""
        return self._query_counts()[0]

    def render(self) -> Any:
        """Return a view of the queues, spend against budget, and revenue against the optimum.

        The view is text if `render_mode` is `"ansi"`, and an image if it is `"rgb_array"`.
        """
        return self._view(0)


@env_of(REVENUE)
class AdAllocationEnv(AdEnv):
    """`AdAllocation-v0`: fill the page slots of search queries with ads, to maximise revenue.

    Each click charges the client its bid, against a budget for each cycle. Charges beyond the
    budget become overdraft, which waits in the client's queue until later budgets pay it off. An
    episode starts with empty queues, and is truncated after `cycles` cycles. It never terminates.

    Action:
        `Box(-1, 1, (clients,))`: a weight for each client. Each query gets the matching of clients
        to page slots that maximises the sum of weight × bid × click rate. A client whose weight is
        0 or less is not shown, and values outside the range are clipped. With one page slot, a tie
        goes to the client with the lowest index.

        With `action_mode="assignment"`, `MultiDiscrete`: a client's index for each page slot, or
        the number of clients for no ad. A step is then one query, and every time slot takes
        `queries_per_arrival` steps, even if it is empty. A repeated or ineligible client leaves its
        page slot empty, and is counted in `info["rejected"]`.

    Reward:
        Billed revenue, minus `overdraft_penalty` × the total overdraft at the end of a cycle.

    Info:
        `queues`, `charged`, `billed` and `budget` are float64 arrays of money by client, and
        `impressions` and `clicks` are int64 arrays. At every step, `charged` equals `billed` plus
        the change in overdraft. `cost` is the total overdraft that is penalised, so it is 0 except
        on a cycle's last step.
    """


@env_of(IMPRESSIONS)
class AdImpressionsEnv(AdEnv):
    """`AdImpressions-v0`: deliver the required impressions, and maximise clicks.

    Each client requires a number of impressions in every cycle, and its queue counts those that are
    still owed. With `fast_queue_update`, a cycle's requirement joins the queue at the start of the
    cycle. An episode starts with empty queues, and is truncated after `cycles` cycles.

    Action:
        `Box(-1, 1, (clients + short-term types,))`. A client's entry a adds the bonus sinh(k a) to
        its click rates, where k = asinh(clients × (page slots + 1)). Each query gets the matching
        with the highest total.

        A short-term type's extra entry is the fraction α of its requirement to leave unfulfilled.
        It is clipped to [0, 1], and read at a cycle's first step. The cycle's requirement is then
        (1 - α) × members × the requirement per member.

        Assignment actions are as in `AdAllocation-v0`, but do not support short-term types.

    Reward:
        Clicks, minus the unhappiness of short-term types, minus `credit_penalty` × the total queue
        at the end of a cycle.

    Info:
        `queues`, `requirement`, `impressions` and `clicks` are arrays by client. `cost` is the
        total queue that is penalised, and `unhappiness` is the cost of unfulfilled requirements.
    """


@env_of(VALUE)
class AdValueEnv(AdEnv):
    """`AdValue-v0`: show ads within budgets, to maximise the value of their clicks.

    A click has a value as well as a charge, which is the market's bid. For a display contract, the
    click rate and the charge are 1, and the budget is a cap on impressions. For a second-price
    auction, the click rate is 1, and the charge is the market price. An episode starts with empty
    queues, and is truncated after `cycles` cycles. Underdraft is not available.

    Action:
        `Box(-1, 1, (clients,))`. An entry a sets the client's price to `task.price_scale` × ((1 -
        a) / (1 + a))², so 0 gives a typical price. Each query gets the matching that maximises the
        sum of click rate × (value - price × charge), using the market's estimates if it has any.

        With `bid_actions`, an entry is a bid per unit of value, which equals 1 / price. A hard
        budget also caps the bid. Assignment actions are as in `AdAllocation-v0`.

    Reward:
        Billed value, minus `overdraft_penalty` × `task.price_scale` × the total overdraft at the
        end of a cycle. A client's unbilled value is pooled with the cycle's value, and is billed in
        the same proportion as its charges. If values equal bids, this is the reward of
        `AdAllocation-v0`.

    Info:
        As in `AdAllocation-v0`, with `value` and `billed_value` in place of `billed`.
    """


def _is_config(argument: Any) -> bool:
    """RLlib passes every argument in one dict. A scenario's own dict has a version."""
    return isinstance(argument, Mapping) and "format_version" not in argument
