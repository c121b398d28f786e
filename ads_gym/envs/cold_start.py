"""`ads_gym/cold-start-v0`: every episode is the first cycles of a new market."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ads_gym._checks import brief, one_of, whole_number
from ads_gym.envs import interface
from ads_gym.envs.arguments import build_task
from ads_gym.envs.client_rows import DEFAULT_MAX_CLIENTS, ClientRows, checked_actions, row_spaces
from ads_gym.envs.spec import portable
from ads_gym.envs.time_limit import limit_asked_of_make
from ads_gym.envs.vector import checked_seeds, with_masks
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.scenario.loading import ScenarioLike
from ads_gym.scenario.unseen import generate_training_scenario
from ads_gym.sim import records
from ads_gym.sim.model import REVENUE
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task

Markets = Sequence[ScenarioLike] | Callable[[int], ScenarioLike]
CYCLES, OVERDRAFT_PENALTY = 100, 0.01
_MARKET_SEEDS = 2**31  # every library takes a seed below this


class MarketSource:
    """Draws markets, and checks that each fits the env."""

    def __init__(
        self, markets: Markets | None, max_clients: int, cycles: int, overdraft_penalty: float
    ) -> None:
        self.max_clients = whole_number("max_clients", max_clients)
        self._settings = {"cycles": cycles, "overdraft_penalty": overdraft_penalty}
        checked = build_task(REVENUE.env_id, "single", **self._settings)
        self.cycles, self.penalty = checked.cycles, checked.penalty
        self._generate: Any = self._generated if markets is None else markets
        self.listed: list[tuple[Task, ClientRows]] = []
        """The markets of a list, which are all checked at once."""
        if not callable(self._generate):
            if not isinstance(markets, Sequence) or isinstance(markets, str) or not markets:
                raise InputError(
                    "markets must be a list of one or more markets, or a function from a seed to "
                    f"a market, got {brief(markets)}"
                )
            self.listed = [self._prepared(market) for market in markets]

    def draw(self, rng: np.random.Generator) -> tuple[Task, ClientRows]:
        """Return a market's task, and the writer of its observations."""
        if self.listed:
            return self.listed[rng.integers(len(self.listed))]
        return self._prepared(self._generate(int(rng.integers(_MARKET_SEEDS))))

    def _generated(self, seed: int) -> Scenario:
        market = generate_training_scenario(seed)
        if market.num_clients <= self.max_clients:
            return market
        return generate_training_scenario(seed, clients=self.max_clients)

    def _prepared(self, market: ScenarioLike) -> tuple[Task, ClientRows]:
        task = build_task(REVENUE.env_id, market, **self._settings)
        return task, ClientRows(task, self.max_clients)


class _Group:
    """One episode in each of some replicas, which share a market and differ in their traffic."""

    def __init__(self, source: MarketSource, rngs: Sequence[np.random.Generator]) -> None:
        self.task, self._rows = source.draw(rngs[0])
        self._simulator = Simulator(self.task, len(rngs))
        self._shape = len(rngs), self._rows.num_clients
        self._outcome = self._simulator.reset([int(rng.integers(2**63)) for rng in rngs])
        self.cycles_left = self.task.cycles

    def step(self, actions: np.ndarray) -> None:
        self._outcome = self._simulator.step(actions[:, : self._shape[1]], self._shape)
        self.cycles_left -= 1

    def observations(self) -> np.ndarray:
        amounts = self._outcome.amounts
        return self._rows.observe(amounts[records.QUEUES], amounts[records.CHARGED])

    def figures(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last cycle's rewards; and in money, its billed revenue and the overdraft after it."""
        _, amounts, _, totals = self._outcome
        rewards = totals[records.REWARD] / self._rows.reward_unit
        return rewards, amounts[records.BILLED].sum(axis=1), totals[records.COST]


class _WithPortableSpec:
    """An env whose `spec` gives the episode's length, and can be written as JSON."""

    _source: MarketSource
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the env was made."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            _require_reachable(limit_asked_of_make(sys._getframe(1)), self._source.cycles)
        self._spec = spec and portable(spec, self._source.cycles)


class ColdStartEnv(_WithPortableSpec, gym.Env[np.ndarray, np.ndarray]):
    """`ads_gym/cold-start-v0`: `AdAllocation-v0` on a new market at each reset.

    Observation:
        A `Box` of shape `(max_clients, 5)`, with one row for each client and then rows of zeros as
        padding. The columns are the client's queue, its charges in the last cycle, its budget, its
        typical charge per click, and a mask that is 1 for a real client. Amounts are in units of
        the market's mean budget, and no column is computed from the query rates.

    Action:
        A weight between -1 and 1 for each row. A client with a weight of 0 or less is not shown,
        and only the ratios of positive weights matter. The weights of padding rows are ignored.

    Reward:
        Billed revenue minus `overdraft_penalty` times the total overdraft, divided by the market's
        total budget. `info` has the revenue and the overdraft in money, as `billed` and `cost`.

    Args:
        markets: A list of markets to draw from, or a function from a seed to a market. By
            default, `generate_training_scenario` with at most `max_clients` clients.
        max_clients: The number of rows. A market with more clients is refused.
        cycles: The number of cycles in an episode.
        overdraft_penalty: The cost of each unit of overdraft at the end of a cycle.
        render_mode: Must be None, because this env does not render.
    """

    metadata = {"render_modes": []}  # noqa: RUF012 (Gymnasium declares it so)

    def __init__(
        self,
        markets: Markets | None = None,
        *,
        max_clients: int = DEFAULT_MAX_CLIENTS,
        cycles: int = CYCLES,
        overdraft_penalty: float = OVERDRAFT_PENALTY,
        render_mode: None = None,
    ) -> None:
        _require_no_rendering(render_mode)
        self._source = MarketSource(markets, max_clients, cycles, overdraft_penalty)
        self.cold_start_penalty = self._source.penalty
        self.observation_space, self.action_space = row_spaces(self._source.max_clients)
        self._group: _Group | None = None

    @property
    def scenario(self) -> Scenario | None:
        """The current episode's market, for analysis or for a teacher. Agents do not see it."""
        return self._group.task.scenario if self._group else None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Draw a market and start an episode in it, with empty queues.

        Args:
            seed: The seed of the market and its traffic.
            options: Must be empty or None.

        Returns:
            The observation and `info`.
        """
        interface.checked_options(options)
        super().reset(seed=interface.checked_seed(seed))
        self._group = _Group(self._source, [self.np_random])
        return self._group.observations()[0], {"billed": 0.0, "cost": 0.0}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Apply `action` to one cycle's queries, and return the results of a Gymnasium step."""
        if (group := self._group) is None:
            raise ResetNeeded("step was called before reset; call reset first")
        group.step(checked_actions(action, self.action_space)[None])
        reward, revenue, cost = (figure.item() for figure in group.figures())
        info = {"billed": revenue, "cost": cost}
        return group.observations()[0], reward, False, group.cycles_left <= 0, info


class ColdStartVectorEnv(_WithPortableSpec, VectorEnv):
    """The vector version of `ColdStartEnv`, which describes the other arguments.

    Args:
        num_envs: The number of replicas.
        group_size: The number of consecutive replicas that share each market, with independent
            traffic. It must divide `num_envs`. A group is stepped in one call, so larger groups are
            faster. With 1, the results equal those of `SyncVectorEnv`.
        autoreset_mode: Gymnasium's autoreset mode: `NextStep`, `SameStep` or `Disabled`.
        max_episode_steps: A time limit, which can only shorten the episodes.
        num_threads: Must be 1, because a group's step is too short to share among threads.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        *,
        markets: Markets | None = None,
        group_size: int = 1,
        max_clients: int = DEFAULT_MAX_CLIENTS,
        cycles: int = CYCLES,
        overdraft_penalty: float = OVERDRAFT_PENALTY,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        num_threads: int = 1,
        render_mode: None = None,
    ) -> None:
        _require_no_rendering(render_mode)
        if num_threads != 1:
            raise InputError(f"the cold-start env has one thread, got num_threads={num_threads!r}")
        if max_episode_steps not in (None, -1):  # -1 is Gymnasium's "none"
            limit = whole_number("max_episode_steps", max_episode_steps)
            _require_reachable(limit, whole_number("cycles", cycles))
            cycles = limit
        self.num_envs = whole_number("num_envs", num_envs)
        self._size = whole_number("group_size", group_size)
        if self.num_envs % self._size:
            raise InputError(f"group_size must divide num_envs ({num_envs}), got {group_size}")
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        one_of("autoreset_mode", mode, (each.value for each in AutoresetMode))
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._source = MarketSource(markets, max_clients, cycles, overdraft_penalty)
        self.cold_start_penalty = self._source.penalty
        spaces = row_spaces(self._source.max_clients)
        self.single_observation_space, self.single_action_space = spaces
        self.observation_space, self.action_space = (batch_space(s, self.num_envs) for s in spaces)
        self.single_env = partial(
            ColdStartEnv,
            markets,
            max_clients=max_clients,
            cycles=cycles,
            overdraft_penalty=overdraft_penalty,
        )
        """Makes a single env with the same settings."""
        self._rngs = np.random.default_rng().spawn(self.num_envs)
        self._groups: list[_Group] = []
        self._all_replicas = np.ones(self.num_envs, bool)

    @property
    def scenarios(self) -> list[Scenario]:
        """Each replica's current market, for analysis or for a teacher. Agents do not see them."""
        return [group.task.scenario for group in self._groups for _ in range(self._size)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Draw new markets and start episodes in them.

        Args:
            seed: A list with a seed for each replica, or one number. Replica `i` then gets
                `seed + i`. The first replica of each group draws its market.
            options: `"reset_mask"` is a boolean array that selects whole groups to reset.

        Returns:
            The observations and `info`.
        """
        seeds = checked_seeds(seed, self.num_envs)
        chosen = self._checked_mask(interface.checked_options(options, "reset_mask"))
        rngs = [
            np.random.default_rng(seed) if is_chosen and seed is not None else rng
            for seed, rng, is_chosen in zip(seeds, self._rngs, chosen, strict=True)
        ]
        fresh = self._drawn_groups(chosen, rngs)
        self._groups, self._rngs = [*(dict(enumerate(self._groups)) | fresh).values()], rngs
        super().reset(seed=seeds[0])
        return self._observations(), with_masks(self._rewards_and_info()[1], chosen)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Apply `actions` to one cycle's queries, and return the results of a Gymnasium step."""
        if not self._groups:
            raise ResetNeeded("step was called before reset; call reset first")
        actions, were_over = checked_actions(actions, self.action_space), self._episodes_over()
        if self.autoreset_mode == AutoresetMode.DISABLED and were_over.any():
            raise ResetNeeded(
                f"replica {were_over.argmax()} has ended its episode and autoreset is disabled; "
                "call reset, with options={'reset_mask': ...} for only some replicas"
            )
        fresh = self._drawn_groups(were_over, self._rngs)
        for index, own_actions in enumerate(actions.reshape(len(self._groups), self._size, -1)):
            if index in fresh:
                self._groups[index] = fresh[index]
            else:
                self._groups[index].step(own_actions)
        observations, truncated = self._observations(), self._episodes_over()
        rewards, info = self._rewards_and_info()
        if self.autoreset_mode == AutoresetMode.SAME_STEP and truncated.any():
            final = np.full(self.num_envs, None)
            for replica in np.flatnonzero(truncated):
                final[replica] = observations[replica]
            last = with_masks({key: value * truncated for key, value in info.items()}, truncated)
            observations, _ = self.reset(options={"reset_mask": truncated})
            info = self._rewards_and_info()[1]
            info |= with_masks({"final_obs": final, "final_info": last}, truncated)
        terminated = np.zeros(self.num_envs, bool)
        return observations, rewards, terminated, truncated, with_masks(info, self._all_replicas)

    def _drawn_groups(
        self, chosen: np.ndarray, rngs: list[np.random.Generator]
    ) -> dict[int, _Group]:
        """New groups for the `chosen` replicas, by index. If a market is refused, none is used."""
        return {
            first // self._size: _Group(self._source, rngs[first : first + self._size])
            for first in np.flatnonzero(chosen)[:: self._size].tolist()
        }

    def _checked_mask(self, options: dict[str, Any]) -> np.ndarray:
        chosen = np.asarray(options.get("reset_mask", self._all_replicas))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {brief(chosen)}")
        if (chosen != chosen[:: self._size].repeat(self._size)).any():
            raise InputError(
                f"reset_mask must mark whole groups of {self._size} replicas, since each group "
                f"shares a market, got {brief(chosen)}"
            )
        if not (self._groups or chosen.all()):
            raise ResetNeeded("a reset of some replicas was called before reset; call reset first")
        return chosen

    def _episodes_over(self) -> np.ndarray:
        return np.array([group.cycles_left <= 0 for group in self._groups]).repeat(self._size)

    def _observations(self) -> np.ndarray:
        return np.concatenate([group.observations() for group in self._groups])

    def _rewards_and_info(self) -> tuple[np.ndarray, dict[str, Any]]:
        by_group = (group.figures() for group in self._groups)
        rewards, revenue, cost = map(np.concatenate, zip(*by_group, strict=True))
        return rewards, {"billed": revenue, "cost": cost}


def cold_start_penalty(env: Any) -> float | None:
    """Return the overdraft penalty of a cold-start env of any kind, or None for any other env."""
    base = getattr(env, "unwrapped", env)
    base = getattr(base, "vector_env", base)
    if hasattr(base, "get_attr"):
        # Asked first, because a missing attribute kills a worker in another process.
        ask = base.env_method if hasattr(base, "env_method") else getattr(base, "call", None)
        if ask and all(ask("has_wrapper_attr", "cold_start_penalty")):
            return base.get_attr("cold_start_penalty")[0]
    return getattr(base, "cold_start_penalty", None)


def _require_reachable(limit: int | None, cycles: int) -> None:
    if limit is not None and limit > cycles:
        raise InputError(
            f"max_episode_steps={limit} would never be reached, since an episode has {cycles} "
            f"cycles; give cycles={limit}"
        )


def _require_no_rendering(render_mode: Any) -> None:
    if render_mode is not None:
        raise InputError(
            f"the cold-start env does not render, got render_mode={render_mode!r}; to watch a "
            "market, give it to AdAllocation-v0"
        )
