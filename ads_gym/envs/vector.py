"""The two models as native Gymnasium `VectorEnv`s: one kernel call steps every replica."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ads_gym._checks import brief, whole_number
from ads_gym.envs import adapter
from ads_gym.envs.arguments import ALLOCATION_ID, IMPRESSIONS_ID, arguments_of, build_task
from ads_gym.envs.rendering import Recorder
from ads_gym.errors import InputError
from ads_gym.scenario import Scenario
from ads_gym.sim.records import REWARD
from ads_gym.sim.simulator import Arrays, Simulator
from ads_gym.sim.task import Task


class AdVectorEnv(VectorEnv):
    """Equal, step for step, to `SyncVectorEnv` over single envs, for any `num_threads`."""

    env_id: ClassVar[str]
    metadata = {  # noqa: RUF012
        "render_modes": adapter.RENDER_MODES,
        "render_fps": adapter.RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        *,
        num_threads: int = 1,
        render_mode: str | None = None,
        **arguments: Any,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs)
        self.render_mode = adapter.checked_render_mode(render_mode)
        self.task = build_task(self.env_id, **arguments)
        self.single_observation_space = adapter.observation_space(self.task)
        self.single_action_space = adapter.action_space(self.task)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        threads = whole_number("num_threads", num_threads)
        self._simulator = Simulator(self.task, self.num_envs, threads=threads, autoreset=True)
        self._recorder = Recorder(self.task, self.num_envs) if render_mode else None
        self._everyone = np.ones(self.num_envs, bool)

    @property
    def scenario(self) -> Scenario:
        return self.task.scenario

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Replica i gets `seed` + i. Options: `queues`, and `reset_mask` to reset only some."""
        seeds = self._checked_seeds(seed)
        options = adapter.checked_options(options, "queues", "reset_mask")
        chosen = np.asarray(options.get("reset_mask", self._everyone))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {brief(chosen)}")
        if not (self._simulator.started or chosen.all()):
            raise adapter.reset_needed("a reset of some replicas")
        outcome = self._simulator.reset(seeds, options.get("queues"), chosen)
        super().reset(seed=seeds[0])
        if self._recorder:
            self._recorder.record(outcome, self._simulator.steps, chosen)
        return outcome[0], self._info(outcome, chosen)

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._simulator.started:
            raise adapter.reset_needed("step")
        outcome = self._simulator.step(actions, (self.num_envs, self.task.action_size))
        if self._recorder:
            self._recorder.record(outcome, self._simulator.steps)
        terminated = np.zeros(self.num_envs, bool)
        truncated = self._simulator.steps >= self.task.episode_steps
        info = self._info(outcome, self._everyone)
        return outcome[0], outcome[3][REWARD], terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """One row for each replica, as the single env gives it."""
        if not self._simulator.started:
            raise adapter.reset_needed("action_masks")
        return self._simulator.allowed()

    def query_counts(self) -> np.ndarray:
        """(replicas, keywords): how often each keyword has been asked for in this episode."""
        steps = enumerate(self._simulator.steps.tolist())
        return np.stack([self._simulator.query_counts(*so_far) for so_far in steps])

    def render(self) -> Any:
        if not self._simulator.started:
            raise adapter.reset_needed("render")
        if not self._recorder:
            return None
        return tuple(self._recorder.render(i, self.render_mode) for i in range(self.num_envs))

    def _info(self, outcome: Arrays, present: np.ndarray) -> dict[str, Any]:
        info = adapter.batch_info(self.task, outcome)
        return info | {f"_{key}": present.copy() for key in info}

    def _checked_seeds(self, seed: Any) -> list[int | None]:
        if isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str):
            if len(seed) != self.num_envs:
                raise InputError(f"seed must list {self.num_envs} seeds, got {brief(seed)}")
            return [adapter.checked_seed(each) for each in seed]
        first = adapter.checked_seed(seed)
        return [None if first is None else first + offset for offset in range(self.num_envs)]


class AdAllocationVectorEnv(AdVectorEnv):
    env_id = ALLOCATION_ID


class AdImpressionsVectorEnv(AdVectorEnv):
    env_id = IMPRESSIONS_ID


def vector_env(task: Task, num_envs: int, **changes: Any) -> AdVectorEnv:
    """A vector env for `task`, with some arguments changed."""
    kind = AdImpressionsVectorEnv if task.impressions else AdAllocationVectorEnv
    arguments: dict[str, Any] = {"scenario": task.scenario} | arguments_of(task) | changes
    return kind(num_envs, **arguments)
