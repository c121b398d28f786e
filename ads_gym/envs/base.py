"""What the single and the vector envs share."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from ads_gym._checks import brief, one_of
from ads_gym.envs import interface
from ads_gym.envs.episode_statistics import EpisodeStatistics, StatisticsRequest
from ads_gym.envs.fixed_settings import FixedSettings
from ads_gym.envs.rendering import Recorder
from ads_gym.envs.spec import portable
from ads_gym.envs.time_limit import limit_asked_of_make, with_time_limit
from ads_gym.errors import InputError
from ads_gym.sim.model import Model
from ads_gym.sim.records import Outcome, State
from ads_gym.sim.simulator import Simulator
from ads_gym.sim.task import Task

RenderMode = Literal["ansi", "rgb_array"]
METADATA = {"render_modes": list(get_args(RenderMode)), "render_fps": 10}
_ASSIGNED = -1
"""Gymnasium's `np_random_seed` for a generator that the user assigned."""


class EnvState(NamedTuple):
    """The result of `clone_state`. It can be pickled, but may not load in another release."""

    task: Task
    replicas: State
    rendering: tuple[np.ndarray, ...] | None
    is_redrawn: bool


class SimulatedEnv(FixedSettings):
    """Replicas of one task, with their seeds, their rendering and their statistics."""

    model: ClassVar[Model]
    own_arguments: ClassVar = {
        "render_mode": "With `ansi`, `render` returns text. With `rgb_array`, it returns an image."
    }
    np_random: Any
    np_random_seed: Any
    _spec: EnvSpec | None = None
    _statistics: EpisodeStatistics | None = None
    _exchange: tuple[Any, np.ndarray | None] = None, None
    _luck_weights: tuple[np.ndarray | None, np.ndarray | None] = None, None
    _same_task: Task | None = None
    """Another env's task that was found equal to ours, so that it is compared only once."""
    _redrawn_keys: np.ndarray | None = None
    """The keys that `restore_state` drew from a seed. They do not reproduce the episodes' past."""

    def _set_up(self, simulator: Simulator, render_mode: str | None) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, get_args(RenderMode))
        self.render_mode = render_mode
        self.task = simulator.task
        self._simulator = simulator
        self._renderer = Recorder(self.task, simulator.replicas) if render_mode else None

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how the environment was made. `to_json` supports every argument.

        `spec.max_episode_steps` is `cycles × steps_per_cycle`, or a shorter time limit if one was
        given, so `TimeAwareObservation` needs no `TimeLimit`. An environment that is made from the
        spec with a new `cycles` follows the new value, but keeps any explicit time limit.

        In `gym.make` and `gym.make_vec`, `max_episode_steps` can also set the episode's length. It
        must not exceed a `cycles` that you or the environment's id gave. It must be a whole number
        of cycles, unless it only shortens a single environment's episode.
        """
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            limit = limit_asked_of_make(sys._getframe(1))
            if limit is not None and limit > self.task.episode_steps:
                task = with_time_limit(self.task, limit, "cycles" in spec.kwargs)
                self._set_up(Simulator(task), self.render_mode)
                spec = replace(spec, kwargs=spec.kwargs | {"cycles": task.cycles})
            spec = portable(spec, self.task.episode_steps)
        self._spec = spec

    def clone_state(self) -> EnvState:
        """Return a copy of the current state, for `restore_state`. It works at any step.

        The state excludes `np_random` and the state of wrappers, such as `TimeLimit` or frame
        stacking. The wrappers in `ads_gym.wrappers` have no state.
        """
        self._require_reset("clone_state")
        rendering = self._renderer.totals() if self._renderer else None
        return EnvState(self.task, self._simulator.snapshot(), rendering, self._is_redrawn())

    def restore_state(self, state: EnvState, seed: int | None = None) -> None:
        """Restore a state from `clone_state`. A state can be restored any number of times.

        With a seed, future queries, clicks and budgets are drawn again. The queues, the cycle's
        spend, an observed keyword and the current hidden state of any drift are kept. A replayed
        log keeps its order. A shuffled log gets a new order of the whole log, which can repeat
        earlier queries. `query_counts` raises an error for the rest of the episode.

        Args:
            state: A state from an environment with the same market and settings. The state of a
                single environment is copied into every replica of a vector environment.
            seed: The seed of the future. Replica `i` gets `seed + i`. Without a seed, the future
                repeats exactly, so a planner would see the coming queries and clicks.
        """
        seed, simulator = None if seed is None else interface.checked_seed(seed), self._simulator
        self._require_restorable(state)
        simulator.restore(state.replicas)
        simulator.started = True
        if seed is not None:
            simulator.redraw_future(seed)
        is_redrawn = seed is not None or state.is_redrawn
        self._redrawn_keys = simulator.keys.copy() if is_redrawn else None
        if self._renderer:
            self._renderer.restore(state.rendering)

    def _require_restorable(self, state: Any) -> None:
        if not isinstance(state, EnvState):
            raise InputError(f"state must come from clone_state, got {brief(state)}")
        if state.task is not self.task and state.task is not self._same_task:
            if difference := state.task.difference(self.task):
                raise InputError(f"state is from another env: the two have {difference}")
            self._same_task = state.task
        if (count := len(state.replicas.keys)) not in (1, self._simulator.replicas):
            raise InputError(
                f"state holds {count} replicas, and this env has {self._simulator.replicas}"
            )
        if self._renderer and state.rendering is None:
            raise InputError("an env with a render_mode needs a state from an env with one")
        if self._statistics:
            raise InputError("this env is being scored; restore the state into an env of your own")

    def _is_redrawn(self) -> bool:
        keys = self._redrawn_keys
        return keys is not None and bool((keys == self._simulator.keys).any())

    def _query_counts(self) -> np.ndarray:
        """(replicas, keywords). They are worked out from the keys, and not counted as they come."""
        if self._is_redrawn():
            raise InputError("query_counts is not known after restore_state with a seed")
        steps = enumerate(self._simulator.steps.tolist())
        return np.stack([self._simulator.query_counts(*so_far) for so_far in steps])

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
        if self._renderer:
            self._renderer.record(
                interface.info_of(self.task, outcome), self._simulator.steps, chosen
            )
        if self._statistics:
            self._statistics.reset(seeds, chosen, queues)
            if self.scenario.drift and not self._statistics.steps:
                hidden = self._simulator.traffic_states(), self._simulator.traffic_levels()
                self._statistics.hidden_traffic = hidden
            self._exchange = None, outcome.observations.copy()
        return outcome

    def _record(self, action: Any, outcome: Outcome, rewards: Any, info: dict[str, Any]) -> None:
        if self._renderer:
            self._renderer.record(info, self._simulator.steps)
        if self._statistics:
            self._statistics.add(rewards, info, self._simulator.luck)
            self._exchange = action, outcome.observations.copy()

    def _view(self, replica: int) -> Any:
        self._require_reset("render")
        return self._renderer.render(replica, self.render_mode) if self._renderer else None

    def _require_reset(self, method: str) -> None:
        if not self._simulator.started:
            raise ResetNeeded(f"{method} was called before reset; call reset first")

    # What `ads_gym.wrappers` ask of the env beneath them. Each answer has a row for each replica.

    def raw_observations(self) -> np.ndarray:
        """Return the observations of the present state, with zeros for the last step's queries."""
        self._require_reset("step")
        return self._simulator.present_observations()

    def elapsed_steps(self) -> np.ndarray:
        """Return how many steps the present episodes have taken."""
        return self._simulator.steps.copy()

    def measure_luck(self, keyword_weights: np.ndarray, click_weights: np.ndarray) -> None:
        """Start measuring each step's noise term, which `Simulator.measure_luck` defines."""
        self._luck_weights = keyword_weights, click_weights
        self._simulator.measure_luck(*self._luck_weights)

    def last_luck(self) -> np.ndarray:
        """Return the last step's noise term, or 0 during scoring, which uses other weights."""
        luck = self._simulator.luck
        return np.zeros(self._simulator.replicas) if luck is None or self._statistics else luck

    # The scoring protocol: what `ads_gym.scoring` asks of an env, beyond its public methods.
    # It calls these methods by name, which reaches through wrappers and into other processes.

    def begin_statistics(self, request: StatisticsRequest, wanted: int) -> None:
        """Record the next episode of each replica. Clients' results cover the first `wanted`."""
        self._statistics = EpisodeStatistics(self.task, self._simulator.replicas, request, wanted)
        if request.weights and request.weights.has_control_variate:
            self._simulator.measure_luck(request.weights.keywords, request.weights.clicks)
        elif self._simulator.luck is not None:
            self._simulator.measure_luck(None, None)
        if not self.task.assigns:
            # A wrapper may have masks of its own. Asking must not raise, or a worker would die.
            vars(self)["action_masks"] = _no_masks

    def last_recorded_step(self) -> tuple[bool, Any, np.ndarray | None]:
        """Return whether a recorded episode is running, and the last action and observations."""
        return bool(self._statistics and self._statistics.running.any()), *self._exchange

    def take_recorded_cycles(self) -> np.ndarray:
        """Return the cycles recorded so far, as (cycles, measures, replicas), and forget them."""
        assert self._statistics
        cycles, self._statistics.cycles = self._statistics.cycles, []
        return np.array(cycles)

    def end_statistics(self) -> EpisodeStatistics | None:
        """Stop recording, and return the statistics."""
        statistics, self._statistics, self._exchange = self._statistics, None, (None, None)
        if self._simulator.luck is not None or self._luck_weights[0] is not None:
            self._simulator.measure_luck(*self._luck_weights)
        vars(self).pop("action_masks", None)
        return statistics


def ask_replicas(env: Any, method: str, *arguments: Any) -> Any:
    """Call a method of the env beneath all wrappers, or of each sub-env, and join the rows.

    Our wrappers ask at each step and remember nothing, so `restore_state` works beneath them.
    """
    base = env.unwrapped
    if isinstance(base, SimulatedEnv):
        return getattr(base, method)(*arguments)
    answers = base.call(method, *arguments)
    return None if answers[0] is None else np.concatenate(answers)


def _no_masks() -> None:
    """In place of `action_masks`, while an env that has none is being scored."""
