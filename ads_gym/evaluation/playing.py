"""Playing episodes. The figures come from the env's own books, and not from its wrappers."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from ads_gym._checks import whole_number
from ads_gym.agents.base import Agent, AgentLike, RandomisedAgent
from ads_gym.envs.adapter import EnvLike, task_of
from ads_gym.envs.tally import MEASURES, Tally
from ads_gym.errors import InputError, no_effect
from ads_gym.evaluation.outside.arrays import each_array, is_tensor, to_numpy
from ads_gym.evaluation.outside.caller import Caller, Exchange, owner_of, same_actions
from ads_gym.evaluation.outside.driver import Driver
from ads_gym.evaluation.outside.sb3 import normaliser_of
from ads_gym.evaluation.statistics import spread_seed
from ads_gym.sim.task import Task

_DEFAULT_EPISODES = 10
_EXCHANGES_KEPT = 32
_STANDARD_WRAPPERS = {*gym.wrappers.__all__, *gym.wrappers.vector.__all__}


def require_fit(agent: AgentLike, task: Task) -> None:
    """Refuse one of our agents that would misread this env's observations."""
    names = "model", "action_mode", "scale", "blocks"
    if isinstance(agent, Agent) and any(getattr(agent.task, n) != getattr(task, n) for n in names):
        raise InputError(
            f"this {type(agent).__name__} was built for an env with other observations or "
            "actions; build it from the env that it is to run in"
        )


class Rollout:
    """An agent in an env. `play` fills the attributes, which are the record behind `evaluate`."""

    def __init__(self, agent: AgentLike, env: EnvLike, deterministic: bool = True) -> None:
        self.task, self._driver, agent = task_of(env), Driver(env), owner_of(agent)
        require_fit(agent, self.task)
        if isinstance(agent, RandomisedAgent):
            agent = copy.copy(agent)  # it gets reseeded, and other threads may be using it
        self.caller = Caller(agent, self._driver, deterministic)
        if not deterministic and not self.caller.can_explore:
            no_effect("deterministic=False", "this agent has only one way to act")
        # Our agents read the env's own observations and give its own actions.
        self._watches = isinstance(agent, Agent) and bool(self._driver.wrappers)
        self._culprit = f"wrapper among {', '.join(self._driver.wrappers)}"
        self.count_queries = self.by_client = False
        self.on_progress: Callable[[float], None] | None = None
        self.notes: list[str] = []
        self.tallies: list[Tally] = []
        self.query_counts: list[np.ndarray] = []
        self.exchanges: list[Exchange] = []
        """Some steps of the last round."""

    def play(self, episodes: int | None, warmup: int, seed: int) -> dict[str, np.ndarray]:
        """Each measure, as (cycles, episodes); NaN after an episode's end."""
        task, driver, caller = self.task, self._driver, self.caller
        if self.count_queries and driver.resets_in_last_step:
            raise InputError(
                "hindsight needs next-step autoreset: this env clears an episode's query counts "
                "in the step that ends it"
            )
        if episodes is None:
            episodes = driver.batch if driver.batch > 1 else _DEFAULT_EPISODES
        episodes = whole_number("episodes", episodes)
        if whole_number("warmup", warmup, 0) >= task.cycles:
            raise InputError(f"warmup must be below the env's {task.cycles} cycles, got {warmup}")
        if isinstance(caller.agent, RandomisedAgent):
            caller.agent.reseed(spread_seed(seed, "agent"))
        first_seed, rounds = spread_seed(seed, "traffic"), -(-episodes // driver.batch)
        normaliser = normaliser_of(caller.agent, driver, task)
        with driver.frozen(normaliser) as caller.normaliser, caller.inference():
            for done in range(rounds):
                first = done * driver.batch
                self._by_client = (warmup, episodes - first) if self.by_client else None
                played = self._round(first_seed + first, done, rounds)
                if done == 0 and caller.split_if_rows_mix(self.exchanges):
                    played = self._round(first_seed, done, rounds)
                self.tallies += played[0]
                self.query_counts += list(played[1])

        longest = max(1, *(len(tally.cycles) for tally in self.tallies))
        books = np.dstack([tally.table(longest) for tally in self.tallies])[..., :episodes]
        lengths = np.isfinite(books[:, 0]).sum(axis=0)
        if (shortest := lengths.min()) <= warmup:
            raise InputError(f"an episode ended after {shortest} cycles, within warmup={warmup}")
        if shortest < lengths.max():
            self._note("Episodes differ in length, and each counts the same.")
        return dict(zip(MEASURES, books[: lengths.max()].swapaxes(0, 1), strict=True))

    def _round(self, seed: int, done: int, rounds: int) -> tuple[list[Tally], np.ndarray]:
        """One episode in every replica: its books, and its query counts."""
        driver = self._driver
        driver.ask("_open_books", self._by_client)
        try:
            queries, decisions = self._step_through(seed, done, rounds)
        finally:
            tallies = driver.ask("_close_books")
        if [s for tally in tallies for s in tally.seeds] != list(range(seed, seed + driver.batch)):
            raise InputError(
                f"a {self._culprit} changes the seed or resets again, so the episodes would not "
                "be those that other agents meet; take it off"
            )
        if max(tally.steps for tally in tallies) != decisions:
            self._overruled("hides steps from the agent")
        if any(tally.head_start for tally in tallies):
            self._note("A wrapper sets the first queues, which revenue counts as they are paid.")
        return tallies, queries

    def _step_through(self, seed: int, done: int, rounds: int) -> tuple[np.ndarray, int]:
        task, driver, caller = self.task, self._driver, self.caller
        masked = task.assigns and "action_masks" in caller.takes
        queries = np.zeros((driver.batch, task.scenario.num_keywords * self.count_queries))
        running, fresh = np.ones((2, driver.batch), bool)
        observations, actions, step, self.exchanges = driver.reset(seed), None, 0, []
        spacing = task.episode_steps // _EXCHANGES_KEPT | 1  # odd, to meet several phases
        caller.begin()
        while running.any():
            if self._watches:
                self._compare(observations, actions, running)
            masks = driver.rows("action_masks") if masked else None
            if keeps := step % spacing == 0:  # a copy, since the agent may write to it
                seen = each_array(lambda a: a.clone() if is_tensor(a) else a.copy(), observations)
            actions = caller(observations, masks, fresh).copy()
            if keeps:
                self.exchanges.append(Exchange(seen, masks, actions))
            observations, fresh = driver.step(actions.copy(), running)
            if self.count_queries and (fresh & running).any():
                queries[fresh & running] = driver.rows("query_counts")[fresh & running]
            running, step = running & ~fresh, step + 1
            if step % task.episode_steps == 0 and not any(driver.ask("_still_counting")):
                break  # even if a wrapper hides the end
            if self.on_progress and step % 16 == 0:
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
        if refuse or (self._watches and _STANDARD_WRAPPERS.issuperset(self._driver.wrappers)):
            raise InputError(
                f"a {self._culprit} {how}, and {type(self.caller.agent).__name__} is made for the "
                "env as it is; evaluate it without that wrapper, or pass "
                "`lambda obs: agent.predict(obs)` to score the two together"
            )
        self._note(f"A {self._culprit} {how}; the score is of both together.")

    def _note(self, text: str) -> None:
        self.notes += [text] * (text not in self.notes)
