"""What the single and the vector envs share."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, get_args

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from ads_gym._checks import one_of
from ads_gym.envs import adapter
from ads_gym.envs.episode_statistics import EpisodeStatistics, StatisticsRequest
from ads_gym.envs.rendering import Recorder
from ads_gym.envs.spec import portable
from ads_gym.scenario import Scenario
from ads_gym.sim.model import Model
from ads_gym.sim.records import Outcome
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task

RenderMode = Literal["ansi", "rgb_array"]
METADATA = {"render_modes": list(get_args(RenderMode)), "render_fps": 10}
_ASSIGNED = -1
"""Gymnasium's `np_random_seed` for a generator that the user assigned."""


class SimulatedEnv:
    """Replicas of one task, with their seeds, their rendering and their statistics."""

    model: ClassVar[Model]
    own_arguments: ClassVar = {"render_mode": "What `render` gives: text, or a picture."}
    np_random: Any
    np_random_seed: Any
    _spec: EnvSpec | None = None
    _statistics: EpisodeStatistics | None = None
    _exchange: tuple[Any, np.ndarray | None] = None, None

    def _set_up(self, simulator: Simulator, render_mode: str | None) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, get_args(RenderMode))
        self.render_mode = render_mode
        self.task: Task = simulator.task
        self._simulator = simulator
        self._recorder = Recorder(self.task, simulator.replicas) if render_mode else None

    @property
    def scenario(self) -> Scenario:
        """The market."""
        return self.task.scenario

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the env was made. Its `to_json` takes any of our arguments."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and portable(spec)

    def _restart(self, seeds: Sequence[int | None], queues: Any, chosen: np.ndarray) -> Outcome:
        """Reset the `chosen` replicas. One with no seed goes on as `np_random` says."""
        if None in seeds and self.np_random_seed == _ASSIGNED:
            implied = self.np_random.integers(2**63, size=len(seeds)).tolist()
        elif None in seeds and not self._simulator.started:
            implied = [self.np_random_seed + replica for replica in range(len(seeds))]
        else:
            implied = list(seeds)
        used = [
            own if own is not None else other for own, other in zip(seeds, implied, strict=True)
        ]
        outcome = self._simulator.reset(used, queues, chosen)
        if self._recorder:
            self._recorder.record(
                adapter.info_of(self.task, outcome), self._simulator.steps, chosen
            )
        if self._statistics:
            self._statistics.reset(seeds, chosen, queues)
            if self.scenario.drift and not self._statistics.steps:
                hidden = self._simulator.traffic_states(), self._simulator.traffic_levels()
                self._statistics.hidden_traffic = hidden
            self._exchange = None, outcome.observations.copy()
        return outcome

    def _record(self, action: Any, outcome: Outcome, rewards: Any, info: dict[str, Any]) -> None:
        if self._recorder:
            self._recorder.record(info, self._simulator.steps)
        if self._statistics:
            self._statistics.add(rewards, info, self._simulator.luck)
            self._exchange = action, outcome.observations.copy()

    def _view(self, replica: int) -> Any:
        self._require_reset("render")
        return self._recorder.render(replica, self.render_mode) if self._recorder else None

    def _require_reset(self, method: str) -> None:
        if not self._simulator.started:
            raise ResetNeeded(f"{method} was called before reset; call reset first")

    # The scoring protocol: what `ads_gym.scoring` asks of an env, beyond its public methods.
    # It calls these methods by name, which reaches through wrappers and into other processes.

    def begin_statistics(self, request: StatisticsRequest, wanted: int) -> None:
        """Record the next episode of each replica. Clients' results cover the first `wanted`."""
        self._statistics = EpisodeStatistics(self.task, self._simulator.replicas, request, wanted)
        if request.weights and request.weights.has_control_variate:
            self._simulator.measure_luck(request.weights.keywords, request.weights.clicks)
        if not self.task.assigns:
            # A wrapper may have masks of its own. Asking must not raise, or a worker would die.
            vars(self)["action_masks"] = _no_masks

    def last_recorded_step(self) -> tuple[bool, Any, np.ndarray | None]:
        """Return whether a recorded episode is running, and the last action and observations."""
        return bool(self._statistics and self._statistics.running.any()), *self._exchange

    def end_statistics(self) -> EpisodeStatistics | None:
        """Stop recording, and return the statistics."""
        statistics, self._statistics, self._exchange = self._statistics, None, (None, None)
        if self._simulator.luck is not None:
            self._simulator.measure_luck(None, None)
        vars(self).pop("action_masks", None)
        return statistics


def _no_masks() -> None:
    """In place of `action_masks`, while an env that has none is being scored."""
