"""The two models as Gymnasium `Env`s."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from ads_gym.envs import adapter
from ads_gym.envs.arguments import ALLOCATION_ID, IMPRESSIONS_ID, build_task
from ads_gym.envs.rendering import Recorder
from ads_gym.scenario import Scenario
from ads_gym.sim.records import REWARD
from ads_gym.sim.simulator import Simulator


class AdEnv(gym.Env[np.ndarray, np.ndarray]):
    """One replica of the simulator. `ads_gym.envs.arguments` lists each model's arguments."""

    env_id: ClassVar[str]
    metadata = {"render_modes": adapter.RENDER_MODES, "render_fps": adapter.RENDER_FPS}  # noqa: RUF012

    def __init__(self, *positional: Any, render_mode: str | None = None, **arguments: Any) -> None:
        self.render_mode = adapter.checked_render_mode(render_mode)
        self.task = build_task(self.env_id, *positional, **arguments)
        self.observation_space = adapter.observation_space(self.task)
        self.action_space = adapter.action_space(self.task)
        self._simulator = Simulator(self.task)
        self._recorder = Recorder(self.task, 1) if render_mode else None
        self._action_shape = (self.task.action_size,)
        self._steps_left = 0

    @property
    def scenario(self) -> Scenario:
        return self.task.scenario

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        seed = adapter.checked_seed(seed)
        queues = adapter.checked_options(options, "queues").get("queues")
        outcome = self._simulator.reset([seed], queues)
        super().reset(seed=seed)
        self._steps_left = self.task.episode_steps
        if self._recorder:
            self._recorder.record(outcome, self._simulator.steps)
        return outcome[0][0], adapter.replica_info(self.task, outcome, 0)

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._simulator.started:
            raise adapter.reset_needed("step")
        outcome = self._simulator.step(action, self._action_shape)
        self._steps_left -= 1
        if self._recorder:
            self._recorder.record(outcome, self._simulator.steps)
        info = adapter.replica_info(self.task, outcome, 0)
        return outcome[0][0], outcome[3].item(REWARD), False, self._steps_left <= 0, info

    def action_masks(self) -> np.ndarray:
        """For each slot in turn, whether each client, and then nobody, may be chosen."""
        if not self._simulator.started:
            raise adapter.reset_needed("action_masks")
        return self._simulator.allowed()[0]

    def query_counts(self) -> np.ndarray:
        """How often each keyword has been asked for in this episode."""
        return self._simulator.query_counts(0, int(self._simulator.steps[0]))

    def render(self) -> Any:
        if not self._simulator.started:
            raise adapter.reset_needed("render")
        return self._recorder.render(0, self.render_mode) if self._recorder else None


class AdAllocationEnv(AdEnv):
    """Revenue under budgets."""

    env_id = ALLOCATION_ID


class AdImpressionsEnv(AdEnv):
    """Clicks under impression requirements."""

    env_id = IMPRESSIONS_ID
