"""Playing episodes. The figures come from the env's own books, and not from its wrappers."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from ads_gym._checks import whole_number
from ads_gym.agents.base import Agent, AgentLike, RandomisedAgent, is_built_in
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.envs.tally import MEASURES, Tally, Valuation
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.outside.arrays import to_numpy
from ads_gym.evaluation.outside.caller import Caller, PlayAgain
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.entrant import as_entrant
from ads_gym.evaluation.outside.sb3 import normaliser_for
from ads_gym.evaluation.outside.tape import same_actions
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.sim.task import Task

_DEFAULT_EPISODES = 10
_STEPS_BETWEEN_PROGRESS = 16
_STANDARD_WRAPPERS = {*gym.wrappers.__all__, *gym.wrappers.vector.__all__}


def require_fit(agent: Any, task: Task) -> None:
    """Refuse one of our agents that would misread this env's observations."""
    names = "model", "action_mode", "bid_actions", "scale", "price_scale", "blocks"
    if isinstance(agent, Agent) and any(getattr(agent.task, n) != getattr(task, n) for n in names):
        raise InputError(
            f"this {type(agent).__name__} was built for an env with other observations or "
            "actions; build it from the env that it is to run in"
        )


class Rollout:
    """An agent in an env. `play` fills the attributes, which are the record behind `evaluate`.

    A round is one episode in each of the env's replicas.
    """

    def __init__(self, agent: AgentLike, env: EnvLike, deterministic: bool = True) -> None:
        self.task, entrant = task_of(env), as_entrant(agent, env)
        require_fit(entrant.agent, self.task)
        if isinstance(entrant.agent, RandomisedAgent):
            # It gets reseeded, and other threads may be using it.
            entrant = replace(entrant, agent=copy.copy(entrant.agent))
        self._entrant, self._driver = entrant, Driver(entrant.env_for(env))
        deterministic = deterministic and entrant.entry.deterministic
        self.caller = Caller(entrant, self._driver, deterministic)
        if not deterministic and not self._can_explore():
            no_effect("deterministic=False", "this agent has only one way to act")
        # Our agents read the env's own observations and give its own actions.
        self._guards_agent = isinstance(entrant.agent, Agent) and bool(self._driver.wrappers)
        self._culprit = f"wrapper among {', '.join(self._driver.wrappers)}"
        self.count_queries = self.by_client = False
        self.valuation: Valuation | None = None
        self.on_progress: Callable[[float], None] | None = None
        self.notes: list[str] = []
        self.tallies: list[Tally] = []
        self.query_counts: list[np.ndarray] = []

    def play(self, episodes: int | None, warmup: int, seed: int) -> dict[str, np.ndarray]:
        """Each measure, as (cycles, episodes); NaN after an episode's end."""
        with self.session(seed):
            return self.play_in_session(episodes, warmup, seed)

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        """Freeze the normalisers, and get the agent ready. `caller` can be asked meanwhile."""
        agent, caller, driver = self._entrant.agent, self.caller, self._driver
        if isinstance(agent, RandomisedAgent):
            agent.reseed(spread_seed(seed, "agent"))
        declared = self._entrant.entry.normaliser
        with self._entrant.scope():
            normaliser, caller.normaliser_words = normaliser_for(agent, declared, driver, self.task)
            with driver.frozen(normaliser) as caller.normaliser, caller.session():
                yield

    def play_in_session(
        self, episodes: int | None, warmup: int, seed: int
    ) -> dict[str, np.ndarray]:
        """As `play`, within an open `session`."""
        driver = self._driver
        if self.count_queries and driver.resets_in_last_step:
            raise InputError(
                "hindsight needs next-step autoreset: this env clears an episode's query counts "
                "in the step that ends it"
            )
        if episodes is None:
            episodes = driver.batch if driver.batch > 1 else _DEFAULT_EPISODES
        episodes = whole_number("episodes", episodes)
        while True:
            with suppress(PlayAgain):
                self._play_rounds(episodes, warmup, spread_seed(seed, "traffic"))
                break

        longest = max(1, *(len(tally.cycles) for tally in self.tallies))
        books = np.dstack([tally.table(longest) for tally in self.tallies])[..., :episodes]
        lengths = np.isfinite(books[:, 0]).sum(axis=0)
        if (shortest := lengths.min()) <= warmup:
            raise InputError(f"an episode ended after {shortest} cycles, within warmup={warmup}")
        if shortest < lengths.max():
            self._note("Episodes differ in length, and each counts the same.")
        return dict(zip(MEASURES, books[: lengths.max()].swapaxes(0, 1), strict=True))

    def _can_explore(self) -> bool:
        contract = self.caller.contract
        if isinstance(agent := self._entrant.agent, Agent) and (
            is_built_in(agent) or type(agent).predict is Agent.predict
        ):
            return False
        return "deterministic" in contract.takes or contract.is_module

    def _play_rounds(self, episodes: int, warmup: int, first_seed: int) -> None:
        self.tallies, self.query_counts = [], []
        batch = self._driver.batch
        rounds = -(-episodes // batch)
        for done in range(rounds):
            by_client = (warmup, episodes - done * batch) if self.by_client else None
            self._driver.ask("_open_books", by_client, self.valuation)
            try:
                queries, decisions = self._step_through(first_seed + done * batch, done, rounds)
            except BaseException:
                with suppress(Exception):  # a worker that has died would hide the cause
                    self._driver.ask("_close_books")
                raise
            tallies = self._driver.ask("_close_books")
            self._check_books(tallies, first_seed + done * batch, decisions)
            self.caller.end_round()
            self.tallies += tallies
            self.query_counts += list(queries)

    def _check_books(self, tallies: list[Tally], seed: int, decisions: int) -> None:
        """Look for what the wrappers did to a round that began with `seed`."""
        seeds = [each for tally in tallies for each in tally.seeds]
        if seeds != list(range(seed, seed + self._driver.batch)):
            raise InputError(
                f"a {self._culprit} changes the seed or resets again, so the episodes would not "
                "be those that other agents meet; take it off"
            )
        if max(tally.steps for tally in tallies) != decisions:
            self._overruled("hides steps from the agent")
        if any(tally.head_start for tally in tallies):
            self._note("A wrapper sets the first queues.")

    def _step_through(self, seed: int, done: int, rounds: int) -> tuple[np.ndarray, int]:
        """Play one round. Returns each replica's query counts, and the number of decisions."""
        task, driver, caller = self.task, self._driver, self.caller
        queries = np.zeros((driver.batch, task.scenario.num_keywords if self.count_queries else 0))
        running, starts = np.ones((2, driver.batch), bool)
        observations, actions, step = driver.reset(seed), None, 0
        takes_masks = "action_masks" in caller.contract.takes
        caller.begin_round(observations)
        while running.any():
            if self._guards_agent:
                self._compare(observations, actions, running)
            actions = caller(observations, driver.masks() if takes_masks else None, starts, running)
            observations, starts = driver.step(actions.copy(), running)
            if self.count_queries and (ended := starts & running).any():
                queries[ended] = driver.rows("query_counts")[ended]
            running, step = running & ~starts, step + 1
            if step % task.episode_steps == 0 and not any(driver.ask("_still_counting")):
                break  # even if a wrapper hides the end
            if self.on_progress and step % _STEPS_BETWEEN_PROGRESS == 0:
                self.on_progress((done + min(step / task.episode_steps, 1)) / rounds)
        return queries, step

    def _compare(self, observations: Any, actions: np.ndarray | None, running: np.ndarray) -> None:
        """Hold what the agent sees, and what it last did, against what the simulator had."""
        done, seen = zip(*self._driver.ask("_last_exchange"), strict=True)
        raw, shown = np.vstack(seen), to_numpy(observations)
        if shown.shape != raw.shape or not np.array_equal(shown[running], raw[running]):
            self._overruled("changes the observations", refuse=True)
        if self._driver.action_space.shape != (self.task.action_size,):
            self._overruled("changes the actions", refuse=True)
        compares = actions is not None and running.all()
        if compares and not same_actions(np.reshape(done, (len(raw), -1)), actions):
            self._overruled("changes the agent's actions")

    def _overruled(self, how: str, refuse: bool = False) -> None:
        """A wrapper of the user's own is taken for a deliberate change to the problem."""
        if refuse or (self._guards_agent and _STANDARD_WRAPPERS.issuperset(self._driver.wrappers)):
            raise InputError(
                f"a {self._culprit} {how}, and {type(self._entrant.agent).__name__} is made for "
                "the env as it is; evaluate it without that wrapper, or pass "
                "`lambda obs: agent.predict(obs)` to score the two together"
            )
        self._note(f"A {self._culprit} {how}; the score is of both together.")

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
