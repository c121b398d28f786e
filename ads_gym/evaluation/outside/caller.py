"""Asking any agent for its actions, so that it scores as it would in its owner's own loop.

That loop plays one episode at a time, with a fresh agent for each. A batch is only a quicker way to
the same actions. So an agent whose kind is known, or whose owner has declared how it works, is just
called. Any other is audited after each round, and play starts again in a plainer way if it fails.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from inspect import isfunction
from typing import Any

import numpy as np

from ads_gym.agents.base import is_built_in
from ads_gym.errors import InputError
from ads_gym.evaluation.outside.arrays import each_array, is_instance, is_tensor, to_numpy
from ads_gym.evaluation.outside.audit import Audit
from ads_gym.evaluation.outside.copying import Footprint
from ads_gym.evaluation.outside.driver import Driver, require_finite
from ads_gym.evaluation.outside.entrant import Entrant
from ads_gym.evaluation.outside.entry import UndeclaredError
from ads_gym.evaluation.outside.generators import Bookmark, global_generators
from ads_gym.evaluation.outside.players import Contract, Form, Players, Way
from ads_gym.evaluation.outside.sb3 import is_sb3
from ads_gym.evaluation.outside.supply import Copies, Remakes, Resets, Supply, can_reset
from ads_gym.evaluation.outside.tape import Tape

# Whole episodes that are audited in each round: one for this many replicas, within these limits.
_REPLICAS_FOR_AN_AUDIT, _FEWEST_AUDITED, _MOST_AUDITED = 32, 3, 12


class PlayAgain(Exception):
    """The episodes so far do not count, and the caller is ready to try another way."""


class Caller:
    """Takes observations and gives actions, with a row for each of the driver's replicas."""

    def __init__(self, entrant: Entrant, driver: Driver, deterministic: bool = True) -> None:
        self._entrant, self._entry, self._driver = entrant, entrant.entry, driver
        agent, shape = entrant.agent, driver.action_space.shape or ()
        self.contract = Contract(agent, self._entry, shape, deterministic)
        is_plain = self._entry.method is None and self._entry.normaliser is None
        self._is_built_in = is_built_in(agent) and is_plain
        self._is_known = (is_built_in(agent) or is_sb3(agent)) and self._entry.method is None
        self.normaliser: Any = None
        self.normaliser_words = ""
        self.drew = False
        """Whether the agent drew random numbers in the last round."""
        self.tape: Tape | None = None
        """The last round's record; a built-in agent has none."""

    @contextmanager
    def session(self) -> Iterator[None]:
        """Get ready to play. Afterwards a torch module is in the mode that it was in."""
        with ExitStack() as self._undo:
            if self.contract.is_module:
                self._undo.enter_context(sys.modules["torch"].no_grad())
            self._choose_supply(self._for_inference(self._entrant.agent))
            self._start = Bookmark(self._generators)
            self._ways: list[Way] = []
            self._errors: list[tuple[bool, int, Exception]] = []
            self._is_unrepeatable = self._has_tried_original = False
            self._audited = 0
            yield

    def begin_round(self, observations: Any) -> None:
        """Line up fresh agents for the episodes that begin with these `observations`."""
        self._ways = self._ways or self._possible_ways(is_tensor(observations))
        way, batch = self._ways[0], self._driver.batch
        self._round_start, self._steps = Bookmark(self._generators), 0
        agents = self._supply.for_play(1 if way.form is Form.BATCH else batch)
        self._players = Players(agents, self.contract, way)
        if self._may_keep_records():
            self._unplayed_digest = self._footprint.own_digest(agents[0])
        if not self._is_built_in:
            count = np.clip(batch // _REPLICAS_FOR_AN_AUDIT, _FEWEST_AUDITED, _MOST_AUDITED)
            self.tape = Tape(np.unique(np.linspace(0, batch - 1, count).astype(int)))

    def __call__(
        self, observations: Any, masks: np.ndarray | None, starts: np.ndarray, running: np.ndarray
    ) -> np.ndarray:
        """`starts` marks the episodes that have just begun, and `running` those that count."""
        if self.tape is None:
            return self._players.act(observations, masks, starts)
        self.tape.note_question(observations, masks, running)
        try:
            actions = self._players.act(self._normalised(observations), masks, starts)
            if not self._driver.wrappers:  # which may have a use for an infinite action
                require_finite(actions)
        except Exception as error:
            self._give_up_way(error)
            raise PlayAgain from None
        self.tape.note_answer(actions)
        self._steps += 1
        return actions

    def end_round(self) -> None:
        """Audit the round, as far as the agent is neither known nor declared."""
        if self._is_known:
            return
        assert self.tape
        self._supply.require_independent_draws()
        self.drew = bool(self._round_start.passed())
        way, batch, round_end = self._ways[0], self._driver.batch, Bookmark(self._generators)
        fresh = self._supply.for_audit
        episodes = [
            each._replace(observations=self._normalised(each.observations))
            for each in self.tape.episodes()
        ]
        audit = Audit(episodes, fresh, self.contract, way, batch, self._generators)
        if way.form is Form.BATCH and self._entry.batches is None:
            self._audit_batch(audit)
        else:
            self._audit_freshness(audit)
        self._try_original(audit)
        round_end.rewind()

    def without_memory(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """One fresh agent's actions for unrelated observations. It follows a round of play."""
        observations = self._normalised(observations)
        way, count = self._ways[0], len(observations)
        agents = [self._supply.for_audit()] * (1 if way.form is Form.BATCH else count)
        players = Players(agents, self.contract, way)
        actions = players.act(observations, masks, np.ones(count, bool))
        if players.memories[0] is not None:
            raise InputError("it keeps a state")
        return actions

    def description(self) -> str:
        """How the agent was called, in a line."""
        contract, (form, tensors) = self.contract, self._ways[0]
        if self._is_built_in:
            return "Called as a built-in agent."
        given = sorted({*contract.takes, contract.memory_parameter or ""} - {""})
        call = f"Called {form.value}, as {'tensors' if tensors else 'NumPy arrays'}"
        parts = [call + (f", with {', '.join(given)}" if given else "")]
        if self.normaliser_words:
            parts.append(self.normaliser_words)
        if contract.ignored_second_half:
            parts.append("the second half of its answer ignored")
        if self._supply.description:
            parts.append(self._supply.description)
        if self._is_known:
            parts.append("a known kind of agent")
        elif self._entry.batches is not None:
            parts.append("as declared")
        elif form is Form.BATCH:
            parts.append(f"audited against the plain loop on {self._audited} whole episodes")
        else:
            parts.append("the plain loop")
        if self._is_unrepeatable:
            parts.append("it does not repeat itself, and is taken to act at random")
        return "; ".join(parts) + "."

    def _choose_supply(self, agent: Any) -> None:
        self._supply, self._generators = Supply(agent), []
        if self._is_known:
            return
        self._footprint = Footprint(agent)
        self._generators = global_generators() + self._footprint.generators
        self._shared_digest = self._footprint.shared_digest()
        if self._entry.memory is False:
            return
        if self._entry.make:
            self._supply = Remakes(agent, self._remake)
        else:
            self._supply = (Resets if can_reset(agent) else Copies)(agent, self._footprint)

    def _remake(self) -> Any:
        assert self._entrant.remake
        return self._for_inference(self._entrant.remake())

    def _for_inference(self, agent: Any) -> Any:
        """Switch a torch module's dropout and the like off, until the session ends."""
        function = self.contract.acting_function(agent)
        holder: Any = getattr(function, "__self__", function)
        for part in holder.modules() if is_instance(holder, "torch.nn", "Module") else ():
            if part.training:
                self._undo.callback(setattr, part, "training", True)
                part.training = False
        return agent

    def _normalised(self, observations: Any) -> Any:
        if self.normaliser is None:
            return observations
        return self.normaliser.normalize_obs(each_array(to_numpy, observations))

    def _possible_ways(self, env_gives_tensors: bool) -> list[Way]:
        """The quickest first. In a single env, a function's plain call is as quick as any."""
        if self._entry.batches is not None:
            forms = [Form.BATCH if self._entry.batches else Form.PLAIN]
        elif self._is_known:
            forms = [Form.PLAIN if self._driver.single else Form.BATCH]
        elif self._driver.single and not self.contract.is_network:
            forms = [Form.PLAIN, Form.BATCH_OF_ONE]
        else:
            forms = list(Form)
        if self._is_known or "torch" not in sys.modules:
            return [Way(form, tensors=False) for form in forms]
        likeliest = env_gives_tensors or self.contract.is_network
        return [Way(form, tensors) for tensors in (likeliest, not likeliest) for form in forms]

    def _give_up_way(self, error: Exception) -> None:
        """Move on to the next way after the agent's `error`, or raise its most telling error."""
        failed, *left = self._ways
        self._errors.append((isinstance(error, UndeclaredError), self._steps, error))
        if self._steps:  # it took these observations at first, so only the batch can be at fault
            is_batch = failed.form is Form.BATCH
            left = [way for way in left if is_batch and way.tensors == failed.tensors]
        if not left:
            raise max(self._errors, key=lambda each: each[:2])[2] from None
        self._start_again(left)

    def _start_again(self, ways: list[Way]) -> None:
        self._ways, self._audited = ways, 0
        self._start.rewind()
        self._supply.forget_play()

    def _audit_batch(self, audit: Audit) -> None:
        if audit.batch_is_faithful(self._round_start):
            self._audited += len(audit.episodes)
            return
        self._stop_lending_original()
        # If what copies share has changed, another try would not begin where this one did.
        is_spoilt = self._may_share_memory() and self._shared_has_changed()
        if audit.working_form and not is_spoilt:
            self._start_again([self._ways[0]._replace(form=audit.working_form)])
            raise PlayAgain
        if self._may_share_memory():
            self._make_anew(audit)
        raise UndeclaredError(
            "the agent takes only whole batches, and its action for one replica depends on the "
            "others or cannot be repeated; give it one observation at a time, or if it does treat "
            "the rows apart, declare ads_gym.Entry(agent, batches=True)"
        )

    def _audit_freshness(self, audit: Audit) -> None:
        """Copies are fresh unless there is memory in what they share."""
        if self._is_fresh_for_sure():
            return
        is_suspect = self._may_share_memory()
        if self._entry.batches is not None and not is_suspect:
            return
        # Replicas that were asked in turn took their draws in turn, which no playback repeats.
        if not self.drew or len(self._players.agents) == 1:
            self._round_start.rewind()
            if audit.repeats(audit.episodes[0]):
                return
            self._stop_lending_original()
            self._is_unrepeatable = not is_suspect
        if is_suspect:
            self._make_anew(audit)

    def _is_fresh_for_sure(self) -> bool:
        return self._entry.memory is not None or isinstance(self._supply, Remakes)

    def _may_share_memory(self) -> bool:
        if self._is_fresh_for_sure():
            return False
        return self._footprint.has_sealed_parts or self._shared_has_changed()

    def _shared_has_changed(self) -> bool:
        return self._footprint.shared_digest() != self._shared_digest

    def _make_anew(self, audit: Audit) -> None:
        """Go over to making each agent anew, if two that are made so have nothing in common."""
        if self._entrant.remake:
            idle, busy = self._remake(), self._remake()
            footprint = Footprint(idle)
            before = footprint.shared_digest()
            audit.repeats(audit.episodes[0], busy)
            if footprint.shared_digest() == before and not footprint.overlaps(Footprint(busy)):
                self._supply = Remakes(idle, self._remake)
                self._start_again([])
                raise PlayAgain
        raise UndeclaredError(
            "the agent may keep memory where a copy cannot follow, such as in a global, a class or "
            "its weights, so one episode would disturb another; declare ads_gym.Entry(make=...) "
            "with a function that makes a fresh agent, or Entry(agent, memory=False) if what "
            "changes there does not affect its actions"
        )

    def _may_keep_records(self) -> bool:
        is_function = isfunction(self._supply.agent) or isinstance(self._supply.agent, partial)
        is_audited = self._entry.batches is None and self._entry.memory is None
        is_copied = isinstance(self._supply, Copies) and not self._has_tried_original
        return is_function and is_audited and is_copied

    def _try_original(self, audit: Audit) -> None:
        """Play a function itself, if it writes to its closure and that changes no action."""
        if not self._may_keep_records():
            return
        assert isinstance(self._supply, Copies)
        self._has_tried_original, played = True, self._players.agents[0]
        if self._footprint.own_digest(played) == self._unplayed_digest:
            return
        if self.drew and len(self._players.agents) > 1:
            return
        self._round_start.rewind()
        if audit.repeats(audit.episodes[0], played):
            self._supply.lends_original = True
            self._start_again(self._ways)
            raise PlayAgain

    def _stop_lending_original(self) -> None:
        if isinstance(self._supply, Copies) and self._supply.lends_original:
            self._supply.lends_original = False
            self._start_again(self._ways)
            raise PlayAgain
