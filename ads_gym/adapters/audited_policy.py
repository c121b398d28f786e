"""Any outside agent as a `Policy`, which scores as the agent would in its owner's own loop.

That *plain loop* plays one episode at a time, with a fresh agent for each. A batch is only a
quicker way to the same actions. So an agent of a known kind, or one whose owner has declared how it
works, is simply called. Any other is audited after each batch of episodes: some are replayed in the
plain loop. If the actions differ, scoring starts again with a plainer input format.
"""

import copy
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from inspect import isfunction
from typing import Any, NoReturn, TypeVar

import numpy as np

from ads_gym.adapters.audit import Audit
from ads_gym.adapters.calling import AgentGroup, Batching, CallSignature, InputFormat
from ads_gym.adapters.copying import ReachableState
from ads_gym.adapters.entry import UndeclaredError
from ads_gym.adapters.factories import (
    AgentFactory,
    CopyingFactory,
    RemakingFactory,
    ResettingFactory,
    can_reset,
)
from ads_gym.adapters.preparing import PreparedEntry
from ads_gym.adapters.rng_state import RNGState, global_generators
from ads_gym.adapters.sb3 import ExplorationNoise, is_sb3, lend_statistics, normaliser_for
from ads_gym.adapters.trajectories import TrajectoryRecorder
from ads_gym.agents.base import is_built_in
from ads_gym.envs.interface import task_of
from ads_gym.errors import InputError
from ads_gym.scoring.arrays import each_array, is_instance, is_tensor, same_actions, to_numpy
from ads_gym.scoring.driver import EnvDriver, require_finite
from ads_gym.scoring.policy import Policy, seeded_copy

# Whole episodes that are audited in each batch: one for this many replicas, within these limits.
_REPLICAS_FOR_AN_AUDIT, _FEWEST_AUDITED, _MOST_AUDITED = 32, 3, 12
# A batch's first steps are also kept whole, to see whether a fresh agent repeats them.
_OPENING_STEPS = 32


_Result = TypeVar("_Result")


class _Restart(Exception):
    """The episodes so far do not count, and the policy is ready to try another way."""


class AuditedPolicy(Policy):
    """The agent of `entry`, for `env`. Use it within `session`, and score it through `run`."""

    def __init__(self, entry: PreparedEntry, env: Any, seed: int) -> None:
        self._entry, self._env, self._driver = entry, env, EnvDriver(env)
        self.agent = agent = seeded_copy(entry.agent, seed)
        shape = self._driver.action_space.shape or ()
        self.signature = CallSignature(agent, entry, shape, entry.deterministic)
        self.takes_masks = "action_masks" in self.signature.takes
        self._is_known = (is_built_in(agent) or is_sb3(agent)) and entry.method is None
        self.drew_random_numbers = False
        """Whether the agent did so in the last batch of episodes."""
        self._formats: list[InputFormat] = []
        """The input formats that have not been ruled out, with the one in use first."""
        self._errors: list[tuple[bool, int, Exception]] = []
        self._has_tried_uncopied, self._audited = False, 0

    @contextmanager
    def session(self) -> Iterator[None]:
        """Get the agent ready to play. Afterwards it and the env's normaliser are as they were."""
        with self._entry.scope(), ExitStack() as self._undo:
            self._normaliser, self._normaliser_phrase = normaliser_for(
                self.agent, self._entry.normaliser, self._driver, task_of(self._env)
            )
            if self._normaliser and lend_statistics(self._normaliser, self._driver, self._undo):
                self._normaliser = None
            if self.signature.is_module:
                self._undo.enter_context(sys.modules["torch"].no_grad())
            samples = is_sb3(self.agent) and not self._entry.deterministic
            self._noise = ExplorationNoise.of(self.agent, self._undo) if samples else None
            self._is_known |= self._noise is not None  # its noise cannot be copied or replayed
            self._choose_factory(self._for_inference(self.agent))
            self._rng_at_start = RNGState(self._generators)
            yield

    def run(self, play: Callable[[Policy, Any], _Result]) -> _Result:
        """Return `play(self, env)`, starting again whenever an input format is ruled out."""
        while True:
            with suppress(_Restart):
                return play(self, self._env)

    def reset(self, observations: Any, seed: int) -> None:
        self._formats = self._formats or self._possible_formats(is_tensor(observations))
        input_format, num_envs = self._formats[0], self._driver.num_envs
        self._rng_at_reset, self._steps = RNGState(self._generators), 0
        self._opening: list[tuple[tuple, np.ndarray]] = []
        is_batched = input_format.batching is Batching.BATCH
        agents = self._factory.for_episodes(1 if is_batched else num_envs)
        self._group = AgentGroup(agents, self.signature, input_format)
        if self._might_write_to_closure():
            self._unplayed_digest = self._reachable.own_digest(agents[0])
        count = np.clip(num_envs // _REPLICAS_FOR_AN_AUDIT, _FEWEST_AUDITED, _MOST_AUDITED)
        self.recorder = TrajectoryRecorder(
            np.unique(np.linspace(0, num_envs - 1, count, dtype=int))
        )

    def act(
        self, observations: Any, masks: np.ndarray | None, starts: np.ndarray, running: np.ndarray
    ) -> np.ndarray:
        self.recorder.record_inputs(observations, masks, running)
        if self._noise:
            self._noise.before_step(self._steps, len(starts))
        inputs = self._normalised(observations), masks, starts
        # A copy, since the agent may write to its arguments.
        kept = copy.deepcopy(inputs) if self._steps < _OPENING_STEPS else None
        try:
            actions = self._group.act(*inputs)
            if not self._driver.wrappers:  # which may have a use for an infinite action
                require_finite(actions)
        except Exception as error:
            self._restart(self._formats_left_after(error))
        self.recorder.record_actions(actions)
        if kept:
            self._opening.append((kept, actions))
        self._steps += 1
        return actions

    def finish(self) -> None:
        """Audit the episodes, as far as the agent is neither known nor declared."""
        if self._is_known:
            return
        self._factory.require_independent_draws()
        self.drew_random_numbers = bool(self._rng_at_reset.advanced())
        input_format, rng_at_end = self._formats[0], RNGState(self._generators)
        episodes = [
            each._replace(observations=self._normalised(each.observations))
            for each in self.recorder.trajectories()
        ]
        fresh, num_envs = self._factory.for_audit, self._driver.num_envs
        audit = Audit(episodes, fresh, self.signature, input_format, num_envs, self._generators)
        if input_format.batching is Batching.BATCH and self._entry.batches is None:
            self._audit_batch(audit)
        else:
            self._audit_freshness(audit)
        self._restart_uncopied_if_harmless(audit)
        rng_at_end.restore()

    def without_memory(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """Return one fresh agent's actions for unrelated observations, after a batch of episodes.

        Unless the agent is of a known kind or is declared to have no memory, it must be seen to
        keep no state: a memory that only rarely matters would not show in its actions.
        """
        agent, input_format, count = self._factory.for_audit(), self._formats[0], len(observations)
        state = None if self._is_known or self._entry.memory is False else ReachableState(agent)
        before = state and (state.own_digest(agent), state.shared_digest())
        agents = [agent] * (1 if input_format.batching is Batching.BATCH else count)
        group = AgentGroup(agents, self.signature, input_format)
        actions = group.act(self._normalised(observations), masks, np.ones(count, bool))
        if group.memories[0] is not None:
            raise InputError("it keeps a state")
        if state and not (
            state.is_fully_visible() and before == (state.own_digest(agent), state.shared_digest())
        ):
            raise UndeclaredError(
                "it keeps a state, or may keep one where that cannot be seen; if its action "
                "depends on the observation alone, declare ads_gym.Entry(agent, memory=False)"
            )
        return actions

    def description(self) -> str:
        signature, (batching, tensors) = self.signature, self._formats[0]
        given = sorted({*signature.takes, signature.memory_parameter or ""} - {""})
        call = f"Called {batching.value}, as {'tensors' if tensors else 'NumPy arrays'}"
        parts = [call + (f", with {', '.join(given)}" if given else "")]
        if self._normaliser_phrase:
            parts.append(self._normaliser_phrase)
        if signature.ignored_second_half:
            parts.append("the second half of its answer ignored")
        if self._factory.description:
            each = "batch of episodes" if batching is Batching.BATCH else "episode"
            parts.append(f"{self._factory.description} each {each}")
        if self._is_known:
            parts.append("a known kind of agent")
        elif self._entry.batches is not None:
            parts.append("as declared")
        elif batching is Batching.BATCH:
            parts.append(f"audited against the plain loop on {self._audited} whole episodes")
        else:
            parts.append("the plain loop")
        if not self.is_verified:
            parts.append("it does not repeat itself, so its score is unverified")
        return "; ".join(parts) + "."

    def _choose_factory(self, agent: Any) -> None:
        self._factory, self._generators = AgentFactory(agent), []
        if self._is_known:
            return
        self._reachable = ReachableState(agent)
        self._generators = global_generators() + self._reachable.generators
        self._shared_digest = self._reachable.shared_digest()
        if self._entry.memory is False:
            return
        if self._entry.make:
            self._factory = RemakingFactory(agent, self._remake)
        else:
            kind = ResettingFactory if can_reset(agent) else CopyingFactory
            self._factory = kind(agent, self._reachable)

    def _remake(self) -> Any:
        assert self._entry.remake
        return self._for_inference(self._entry.remake())

    def _for_inference(self, agent: Any) -> Any:
        """Switch a torch module's dropout and the like off, until the session ends."""
        function = self.signature.acting_function(agent)
        holder: Any = getattr(function, "__self__", function)
        for part in holder.modules() if is_instance(holder, "torch.nn", "Module") else ():
            if part.training:
                self._undo.callback(setattr, part, "training", True)
                part.training = False
        return agent

    def _normalised(self, observations: Any) -> Any:
        if self._normaliser is None:
            return observations
        return self._normaliser.normalize_obs(each_array(to_numpy, observations))

    def _possible_formats(self, env_gives_tensors: bool) -> list[InputFormat]:
        """The quickest first. In a single env, a function's plain call is as quick as any."""
        if self._entry.batches is not None and not self._noise:
            batchings = [Batching.BATCH if self._entry.batches else Batching.PLAIN]
        elif self._is_known:
            batchings = [Batching.PLAIN if self._driver.is_single else Batching.BATCH]
        elif self._driver.is_single and not self.signature.is_network:
            batchings = [Batching.PLAIN, Batching.BATCH_OF_ONE]
        else:
            batchings = list(Batching)
        if self._is_known or "torch" not in sys.modules:
            return [InputFormat(batching, tensors=False) for batching in batchings]
        likeliest = env_gives_tensors or self.signature.is_network
        in_order = likeliest, not likeliest
        return [InputFormat(each, tensors) for tensors in in_order for each in batchings]

    def _formats_left_after(self, error: Exception) -> list[InputFormat]:
        """Return the formats to try after the agent's `error`, or raise its most telling error."""
        if self.signature.drop_rejected_arguments(error):
            return self._formats
        failed, *left = self._formats
        self._errors.append((isinstance(error, UndeclaredError), self._steps, error))
        if self._steps:  # it took these observations at first, so only the batch can be at fault
            is_batch = failed.batching is Batching.BATCH
            left = [each for each in left if is_batch and each.tensors == failed.tensors]
        if not left:
            raise max(self._errors, key=lambda each: each[:2])[2] from None
        return left

    def _restart(self, formats: list[InputFormat]) -> NoReturn:
        self._formats, self._audited = formats, 0
        self._rng_at_start.restore()
        self._factory.forget_episodes()
        raise _Restart from None

    def _audit_batch(self, audit: Audit) -> None:
        if audit.batch_matches_plain_loop(self._rng_at_reset):
            self._audited += len(audit.episodes)
            return
        self._stop_reusing_agent()
        # If what copies share has changed, another try would not begin where this one did.
        shared_state_changed = self._may_share_memory() and self._shared_has_changed()
        if audit.working_batching and not shared_state_changed:
            # The batching explains the difference only if the same batch gives the same actions.
            if not (self._is_declared_fresh() or self._may_share_memory()):
                self.is_verified &= self._repeats_opening()
            self._restart([self._formats[0]._replace(batching=audit.working_batching)])
        if self._may_share_memory():
            self._switch_to_remaking(audit)
        raise UndeclaredError(
            "the agent takes only whole batches, and its action for one replica depends on the "
            "others or cannot be repeated; give it one observation at a time, or if it does treat "
            "the rows apart, declare ads_gym.Entry(agent, batches=True)"
        )

    def _audit_freshness(self, audit: Audit) -> None:
        """Check that each episode had a fresh agent. Copies are, unless they share a memory."""
        if self._is_declared_fresh():
            return
        is_suspect = self._may_share_memory()
        if self._entry.batches and not is_suspect:  # a whole replay would double the time
            repeats = self._repeats_opening()
        elif self.drew_random_numbers and len(self._group.agents) > 1:
            # Replicas that were called in turn took their draws in turn, which no replay repeats.
            repeats = not is_suspect and audit.is_reproducible()
        else:
            self._rng_at_reset.restore()
            repeats = audit.repeats(audit.episodes[0])
        if repeats:
            return
        self._stop_reusing_agent()
        if is_suspect:
            self._switch_to_remaking(audit)
        self.is_verified = False

    def _repeats_opening(self) -> bool:
        """Whether a fresh agent repeats the batch's first steps, given the same random draws."""
        self._rng_at_reset.restore()
        group = AgentGroup([self._factory.for_audit()], self.signature, self._formats[0])
        return all(same_actions(group.act(*inputs), actions) for inputs, actions in self._opening)

    def _is_declared_fresh(self) -> bool:
        return self._entry.memory is not None or isinstance(self._factory, RemakingFactory)

    def _may_share_memory(self) -> bool:
        if self._is_declared_fresh():
            return False
        return self._reachable.has_opaque_parts or self._shared_has_changed()

    def _shared_has_changed(self) -> bool:
        return self._reachable.shared_digest() != self._shared_digest

    def _switch_to_remaking(self, audit: Audit) -> NoReturn:
        """Go over to making each agent anew, if two that are made so have nothing in common."""
        if self._entry.remake:
            idle, busy = self._remake(), self._remake()
            reachable = ReachableState(idle)
            before = reachable.shared_digest()
            audit.repeats(audit.episodes[0], busy)
            if reachable.shared_digest() == before and not reachable.overlaps(ReachableState(busy)):
                self._factory = RemakingFactory(idle, self._remake)
                self._restart([])
        raise UndeclaredError(
            "the agent may keep memory where a copy cannot follow, such as in a global, a class or "
            "its weights, so one episode would disturb another; declare ads_gym.Entry(make=...) "
            "with a function that makes a fresh agent, or Entry(agent, memory=False) if what "
            "changes there does not affect its actions"
        )

    def _might_write_to_closure(self) -> bool:
        is_function = isfunction(self._factory.agent) or isinstance(self._factory.agent, partial)
        is_audited = self._entry.batches is None and self._entry.memory is None
        is_copied = isinstance(self._factory, CopyingFactory) and not self._has_tried_uncopied
        return is_function and is_audited and is_copied

    def _restart_uncopied_if_harmless(self, audit: Audit) -> None:
        """Play a function itself, if it writes to its closure and that changes no action."""
        if not self._might_write_to_closure():
            return
        assert isinstance(self._factory, CopyingFactory)
        self._has_tried_uncopied, played = True, self._group.agents[0]
        if self._reachable.own_digest(played) == self._unplayed_digest:
            return
        if self.drew_random_numbers and len(self._group.agents) > 1:
            return
        self._rng_at_reset.restore()
        if audit.repeats(audit.episodes[0], played):
            self._factory.reuses_agent = True
            self._restart(self._formats)

    def _stop_reusing_agent(self) -> None:
        if isinstance(self._factory, CopyingFactory) and self._factory.reuses_agent:
            self._factory.reuses_agent = False
            self._restart(self._formats)
