"""`Simulator`: any number of independent replicas of one task."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ads_gym._checks import brief, first_entry, numbers
from ads_gym.errors import InputError
from ads_gym.sim import inspecting, records, redrawing, stepping, tables
from ads_gym.sim.observing import ABSENT, BLOCKS, OBSERVATION_LIMIT, Layout
from ads_gym.sim.records import Outcome, Rules, World
from ads_gym.sim.task import Task
from ads_gym.sim.threads import Runner

_TRAFFIC = {"rates": records.RATES, "replay": records.REPLAY, "shuffle": records.SHUFFLE}
_MOST_START_UNITS = 2.0**60


class Simulator:
    """Holds the replicas' state, and checks all that reaches the kernels, which check nothing.

    With `autoreset`, a replica's step after its last one starts its next episode.
    """

    def __init__(
        self, task: Task, replicas: int = 1, *, threads: int = 1, autoreset: bool = False
    ) -> None:
        scenario, clients = task.scenario, task.scenario.num_clients
        self.task, self.replicas = task, replicas
        self.started = False
        """Whether `reset` has been called."""
        self.luck: np.ndarray | None = None
        """(replicas,): the last step's noise term, while `measure_luck` is on."""
        self.steps = np.zeros(replicas, np.int64)
        """The number of steps that each replica's episode has taken."""
        self._keys = np.random.SeedSequence().generate_state(replicas, np.uint64)
        self._ledgers = np.zeros((replicas, clients), records.ACCOUNT)
        self._ledgers["members"] = 1

        self._bidders = tables.bidder_tables(scenario, task.model)
        self._arrivals = tables.arrival_tables(scenario)
        self._credit = np.rint(task.to_units(task.credit_limits))
        self._contracts = tables.contract_tables(
            scenario, task.to_units(task.contracts), self._credit
        )
        command = stepping.STEP_OR_RESET if autoreset else stepping.STEP
        self._step_commands = np.full(replicas, command, np.int8)
        self._threads = min(threads, replicas)
        self._assigns = task.assigns
        self._action_shape = replicas, task.action_size
        self._outcome_shapes = (
            (replicas, task.observation_size),
            (len(records.AMOUNTS) if task.model.bills_value else records.VALUE, replicas, clients),
            (len(records.TALLIES), replicas, clients),
            (len(records.TOTALS), replicas),
        )
        self._assemble()

    def reset(
        self,
        seeds: Sequence[int | None],
        queues: Any = None,
        chosen: np.ndarray | None = None,
    ) -> Outcome:
        """Start a new episode in the `chosen` replicas (all, by default); return the outcome.

        A replica with no seed takes the next episode in the sequence that its last seed began.
        """
        start = self._checked_queues(queues)
        chosen = np.ones(self.replicas, bool) if chosen is None else chosen
        keys = self._keys.copy()
        for replica, seed in enumerate(seeds):
            if seed is not None and chosen[replica]:
                keys[replica] = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        self._keys[:] = keys
        self._ledgers["queue"][chosen] = start[chosen]
        outcome = self._empty_outcome()
        for array in outcome:
            array.fill(0)
        commands = np.where(chosen, stepping.RESET, stepping.OBSERVE).astype(np.int8)
        self._runner.run_alone(outcome, np.zeros(self._action_shape), commands)
        self.started = True
        return outcome

    def step(self, actions: Any, shape: tuple[int, ...]) -> Outcome:
        """Step every replica, and return fresh arrays. `shape` is the one `actions` must have."""
        try:
            given = np.asarray(actions).astype(np.float64, order="C", casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"action must be an array of numbers, got {brief(actions)}") from None
        if given.shape != shape:
            raise InputError(f"action must have shape {shape}, got {given.shape}")
        if self._assigns:
            self._require_clients(given)
        outcome = self._empty_outcome()
        if not self._runner.run(outcome, given.reshape(self._action_shape), self._step_commands):
            place, value = first_entry("action", given, ~np.isfinite(given))
            raise InputError(f"{place} must be finite, got {value}")
        if self.luck is not None:
            self.luck = outcome.totals[records.LUCK]
        return outcome

    @property
    def keys(self) -> np.ndarray:
        """The key from which the random numbers of each replica's episode follow."""
        return self._keys

    def present_observations(self) -> np.ndarray:
        """Return the replicas' observations, with zeros for the last step's queries."""
        outcome = self._empty_outcome()
        outcome.amounts.fill(0)
        commands = np.full(self.replicas, stepping.OBSERVE, np.int8)
        self._runner.run_alone(outcome, np.zeros(self._action_shape), commands)
        return outcome.observations

    def snapshot(self) -> records.State:
        """Return a copy of all that the replicas carry from one step to the next."""
        return records.State(*(array.copy() for array in self._world.state))

    def restore(self, state: records.State, rows: Any = slice(None)) -> None:
        """Put the replicas in a `snapshot`'s state. Replica i takes the snapshot's `rows[i]`."""
        for own, saved in zip(self._world.state, state, strict=True):
            own[:] = saved[rows]

    def redraw_future(self, first_seed: int) -> None:
        """Give the running episodes new random numbers: replica i those of `first_seed` + i."""
        redrawing.redraw_future(self._world, self._work, first_seed % 2**63)

    def measure_luck(self, keyword_weights: Any, click_weights: Any) -> None:
        """Store each step's noise term in `self.luck`, for control variates. Two Nones stop it.

        The term is the sum of `keyword_weights[keyword]` over the step's queries, plus the sum of
        `click_weights[pair]` × (clicked - click rate) over the ads shown. The second sum has mean 0
        under every policy, and the caller subtracts the mean of the first. A step that only starts
        a new episode has a term of 0.
        """
        if keyword_weights is None and click_weights is None:
            weights, self.luck = np.zeros(0), None
        else:
            keywords, pairs = self.task.scenario.num_keywords, len(self._bidders.pairs)
            by_keyword = _checked_weights("keyword_weights", keyword_weights, keywords)
            by_pair = _checked_weights("click_weights", click_weights, pairs)
            weights, self.luck = np.concatenate([by_pair, by_keyword, [0]]), np.zeros(self.replicas)
        self._bidders = self._bidders._replace(luck_weights=weights)
        self._assemble()

    def allowed(self) -> np.ndarray:
        """Return (replicas, page slots × (clients + 1)): the valid choices for the next query."""
        if not self._assigns:
            raise InputError("action_masks needs action_mode='assignment', got 'weights'")
        scenario = self.task.scenario
        allowed = np.zeros((self.replicas, scenario.num_slots, scenario.num_clients + 1), bool)
        allowed[:, :, -1] = True
        inspecting.mark_allowed(self._world, self._work, allowed)
        return allowed.reshape(self.replicas, -1)

    def observe(
        self, queues: np.ndarray, spend: np.ndarray, keywords: np.ndarray, step: int
    ) -> np.ndarray:
        """The observations of states given in units, one for each row. It overwrites replica 0."""
        observations = np.empty((len(keywords), self.task.observation_size), np.float32)
        self.steps[0] = step
        states = tuple(np.array(each, np.int64, order="C") for each in (queues, spend, keywords))
        inspecting.observe_states(self._world, self._work, *states, observations)
        return observations

    def keywords(self, replica: int, first: int, count: int) -> np.ndarray:
        """The keywords of queries in the current episode; the number of keywords means none."""
        keywords = np.empty(count, np.uint32)
        inspecting.list_keywords(self._world, self._work, int(replica), int(first), keywords)
        return keywords

    def traffic_states(self) -> np.ndarray:
        """(cycles, replicas): the hidden state of moving traffic, through the current episodes."""
        return self._hidden_traffic()[0]

    def traffic_levels(self) -> np.ndarray:
        """(cycles, replicas): each cycle's index into `Drift.levels`, in the current episodes."""
        return self._hidden_traffic()[1]

    def query_counts(self, replica: int, steps: int) -> np.ndarray:
        """How often each keyword is asked for in the current episode's first `steps` steps."""
        total, chunk = steps * self.task.queries_per_step, 1 << 22
        counts = np.zeros(self.task.scenario.num_keywords + 1, np.int64)
        for first in range(0, total, chunk):
            keywords = self.keywords(replica, first, min(chunk, total - first))
            counts += np.bincount(keywords, minlength=len(counts))
        return counts[:-1]

    def __getstate__(self) -> dict[str, Any]:
        derived = "_world", "_work", "_runner"
        return {name: value for name, value in vars(self).items() if name not in derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Joblib and Dask may hand back read-only arrays, which the kernels cannot take.
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                value = np.array(value)
            elif isinstance(value, records.Bidders | records.Arrivals | records.Contracts):
                value = type(value)(*(np.require(array, requirements="W") for array in value))
            setattr(self, name, value)
        self._assemble()

    def _assemble(self) -> None:
        """Gather what the kernels take."""
        task = self.task
        starts = {name: block.start for name, block in task.blocks.items()}
        self._world = World(
            rules=_rules_of(task),
            bidders=self._bidders,
            arrivals=self._arrivals,
            contracts=self._contracts,
            layout=Layout(*(starts.get(name, ABSENT) for name in BLOCKS)),
            state=records.State(self._keys, self.steps, self._ledgers),
        )
        workspaces = [
            tables.workspace(self._bidders, task.scenario.num_clients, task.queries_per_step)
            for _ in range(self._threads)
        ]
        self._work, self._runner = workspaces[0], Runner(self._world, workspaces)

    def _empty_outcome(self) -> Outcome:
        observations, amounts, tallies, totals = self._outcome_shapes
        arrays = (
            np.empty(observations, np.float32),
            np.empty(amounts),
            np.empty(tallies, np.int64),
            np.empty(totals),
        )
        return tuple.__new__(Outcome, arrays)  # twice as fast as Outcome(*arrays)

    def _hidden_traffic(self) -> tuple[np.ndarray, np.ndarray]:
        states, levels = np.zeros((2, self.task.cycles, self.replicas), np.int64)
        if self.task.scenario.drift:
            inspecting.list_traffic(self._arrivals.drift, self._keys, states, levels)
        return states, levels

    def _require_clients(self, choices: np.ndarray) -> None:
        nobody = self.task.scenario.num_clients
        wrong = np.rint(choices.clip(0, nobody)) != choices
        if wrong.any():
            place, value = first_entry("action", choices, wrong)
            raise InputError(
                f"{place} must be a client from 0 to {nobody - 1}, or {nobody} for nobody, "
                f"got {value}"
            )

    def _checked_queues(self, queues: Any) -> np.ndarray:
        task, shape = self.task, self._ledgers.shape
        if queues is None:
            return np.zeros(shape, np.int64)
        most = min(OBSERVATION_LIMIT * task.scale, _MOST_START_UNITS * task.unit)
        amounts = numbers("queues", queues, -np.inf, most)
        if amounts.shape not in (shape, shape[1:]):
            raise InputError(f"queues must have shape {shape[1:]}, got {amounts.shape}")
        units = np.rint(task.to_units(amounts))
        for wrong, reason in (
            (units < -self._credit, "below the lowest queue that this env allows"),
            ((units != 0) & (task.rule.caps_spend), "but hard budgets have no overdraft"),
        ):
            if wrong.any():
                place, value = first_entry("queues", amounts, wrong)
                raise InputError(f"{place} is {value}, {reason}")
        return np.broadcast_to(units.astype(np.int64), shape)


def _rules_of(task: Task) -> Rules:
    """Each field is derived here, or is the attribute of that name of the task or of its parts."""
    derived = {
        "rewards_billed": task.revenue == "billed",
        "traffic": _TRAFFIC[task.traffic or "rates"],
        "observed_per_unit": 1 / (task.scale * task.units_per_money),
        "periods": len(task.scenario.period_rates),
    }

    def value_of(name: str) -> Any:
        if name in derived:
            return derived[name]
        owners = task, task.model, task.rule, task.scenario
        return next(getattr(owner, name) for owner in owners if hasattr(owner, name))

    # The kernels check no types, so each field must have just the type that it declares.
    return Rules(*(kind(value_of(name)) for name, kind in Rules.__annotations__.items()))


def _checked_weights(name: str, given: Any, count: int) -> np.ndarray:
    weights = numbers(name, given, -np.inf)
    if weights.shape != (count,):
        raise InputError(f"{name} must have shape {(count,)}, got {weights.shape}")
    return weights
