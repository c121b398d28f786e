"""The models as native Gymnasium `VectorEnv`s: one kernel call steps every replica."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ads_gym._checks import brief, one_of, whole_number
from ads_gym.envs import interface
from ads_gym.envs.arguments import arguments_of, build_task
from ads_gym.envs.base import METADATA, RenderMode, SimulatedEnv
from ads_gym.envs.documenting import env_of
from ads_gym.envs.single import AdAllocationEnv, AdImpressionsEnv, AdValueEnv
from ads_gym.envs.time_limit import with_time_limit
from ads_gym.errors import InputError
from ads_gym.sim.model import IMPRESSIONS, REVENUE, VALUE
from ads_gym.sim.records import REWARD
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task


class AdVectorEnv(SimulatedEnv, VectorEnv):
    """Equal, step for step, to `SyncVectorEnv` over single envs, for any `num_threads`."""

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    own_arguments: ClassVar = SimulatedEnv.own_arguments | {
        "num_envs": "The number of replicas. Each is one row of every array.",
        "num_threads": "The number of threads that share a step. Results do not depend on it.",
        "autoreset_mode": "Gymnasium's autoreset mode: `NextStep`, `SameStep` or `Disabled`.",
        "max_episode_steps": "The length of an episode in steps, as an alternative to `cycles`.",
    }

    def __init__(
        self,
        num_envs: int = 1,
        *,
        num_threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: RenderMode | None = None,
        max_episode_steps: int | None = None,
        **arguments: Any,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        one_of("autoreset_mode", mode, (each.value for each in AutoresetMode))
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        task = build_task(self.model.env_id, **arguments)
        if max_episode_steps is not None and max_episode_steps != -1:  # -1 is Gymnasium's "none"
            task = with_time_limit(task, max_episode_steps, "cycles" in arguments)
        simulator = Simulator(
            task,
            self.num_envs,
            threads=whole_number("num_threads", num_threads),
            autoreset=self.autoreset_mode == AutoresetMode.NEXT_STEP,
        )
        self._set_up(simulator, render_mode)
        self.single_observation_space = interface.observation_space(self.task)
        self.single_action_space = interface.action_space(self.task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._all_replicas = np.ones(self.num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start a new episode in every replica, or in some of them.

        Args:
            seed: A list with a seed for each replica, or one number. Replica `i` then gets
                `seed + i`.
            options: `"queues"` gives the starting queues, for all replicas or for each.
                `"reset_mask"` is a boolean array that selects the replicas to reset.

        Returns:
            The observations and `info`.
        """
        seeds = checked_seeds(seed, self.num_envs)
        options = interface.checked_options(options, "queues", "reset_mask")
        chosen = np.asarray(options.get("reset_mask", self._all_replicas))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {brief(chosen)}")
        if not chosen.all():
            self._require_reset("a reset of some replicas")
        outcome = self._restart(seeds, options.get("queues"), chosen)
        super().reset(seed=seeds[0])
        return outcome.observations, with_masks(interface.info_of(self.task, outcome), chosen)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Apply each replica's row of `actions` to the queries before its next decision.

        Returns:
            The observations, the rewards, `terminated` (always False), `truncated` and `info`.
        """
        self._require_reset("step")
        if self.autoreset_mode == AutoresetMode.DISABLED and self._episodes_over().any():
            raise ResetNeeded(
                f"replica {self._episodes_over().argmax()} has ended its episode and autoreset is "
                "disabled; call reset, with options={'reset_mask': ...} for only some replicas"
            )
        outcome = self._simulator.step(actions, (self.num_envs, self.task.action_size))
        observations, rewards, truncated = (
            outcome.observations,
            outcome.totals[REWARD],
            self._episodes_over(),
        )
        info = interface.info_of(self.task, outcome)
        self._record(actions, outcome, rewards, info)
        if self.autoreset_mode == AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._autoreset_in_step(observations, info, truncated)
        terminated = np.zeros(self.num_envs, bool)
        return observations, rewards, terminated, truncated, with_masks(info, self._all_replicas)

    def action_masks(self) -> np.ndarray:
        """Return the valid assignment actions, with a single environment's mask in each row."""
        self._require_reset("action_masks")
        return self._simulator.allowed()

    def query_counts(self) -> np.ndarray:
        """Return the number of queries so far in this episode, by replica and keyword."""
        return self._query_counts()

    def render(self) -> Any:
        """Return a tuple with a view of each replica's episode, as text or as an image."""
        views = tuple(map(self._view, range(self.num_envs)))
        return views if self._renderer else None

    def _episodes_over(self) -> np.ndarray:
        return self._simulator.steps >= self.task.episode_steps

    def _autoreset_in_step(
        self, observations: np.ndarray, info: dict[str, Any], ended: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Restart the `ended` replicas. Their last results move to "final_obs" and "final_info"."""
        outcome = self._restart([None] * self.num_envs, None, ended)
        fresh, final = interface.info_of(self.task, outcome), np.full(self.num_envs, None)
        for replica in np.flatnonzero(ended):
            final[replica] = observations[replica].copy()
        last = {key: np.where(ended, value.T, 0).T for key, value in info.items()}
        info = {key: np.where(ended, fresh[key].T, value.T).T for key, value in info.items()}
        info |= with_masks({"final_obs": final, "final_info": with_masks(last, ended)}, ended)
        return np.where(ended[:, None], outcome.observations, observations), info


@env_of(REVENUE, like=AdAllocationEnv)
class AdAllocationVectorEnv(AdVectorEnv):
    pass


@env_of(IMPRESSIONS, like=AdImpressionsEnv)
class AdImpressionsVectorEnv(AdVectorEnv):
    pass


@env_of(VALUE, like=AdValueEnv)
class AdValueVectorEnv(AdVectorEnv):
    pass


_VECTOR_ENVS = {
    kind.model.env_id: kind
    for kind in (AdAllocationVectorEnv, AdImpressionsVectorEnv, AdValueVectorEnv)
}


def checked_seeds(seed: Any, num_envs: int) -> list[int | None]:
    """Return each replica's seed, from a list of them or from the first replica's."""
    if isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str):
        if len(seed) != num_envs:
            raise InputError(f"seed must list {num_envs} seeds, got {brief(seed)}")
        return [interface.checked_seed(each) for each in seed]
    first = interface.checked_seed(seed)
    return [None if first is None else first + offset for offset in range(num_envs)]


def with_masks(info: dict[str, Any], present: np.ndarray) -> dict[str, Any]:
    """`info` with Gymnasium's mask beside each key that has none yet."""
    return info | {
        f"_{key}": present.copy() for key in info if key[0] != "_" and f"_{key}" not in info
    }


def vector_env(task: Task, num_envs: int, **changes: Any) -> AdVectorEnv:
    """A vector env for `task`, with some arguments changed."""
    kind = _VECTOR_ENVS[task.model.env_id]
    arguments: dict[str, Any] = {"scenario": task.scenario} | arguments_of(task) | changes
    return kind(num_envs, **arguments)
