"""The frozen benchmark. A change to a problem is a new benchmark version; an added one is not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ads_gym._registration import PROBLEM_SETTINGS, env_id_of
from ads_gym.envs.arguments import build_task
from ads_gym.scenario import Drift, Scenario, generate_scenario, load_scenario, misestimate_ctr
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.unseen import held_out_market
from ads_gym.sim.model import model_for
from ads_gym.sim.task import Task

VERSION = 1
CYCLES, WARMUP = 2000, 1000
SEED = 2012
"""Fixes the traffic that every row of the leaderboard meets."""
_RULES = ("place-holder", "learning-aided", "adaptive")
_STEADY = (*_RULES, "generalist", "td")
_PACERS = ("dual-descent", "pi-control", "throttle", "re-solve", "td")


@dataclass(frozen=True, eq=False)
class Problem:
    """A market with its rules. By default there is one decision a cycle, and overdraft."""

    market: Callable[[], Scenario]
    episodes: int
    """How many episodes a plain mean needs for a useful interval."""
    entrants: tuple[str, ...] = _STEADY
    """Our agents that suit it, beside max-weight."""
    warmup: int = WARMUP
    settings: Mapping[str, Any] = field(default_factory=lambda: PROBLEM_SETTINGS["paper"])
    """The env's arguments, apart from the scenario."""
    ranked_episodes: int | None = None
    """How many episodes the leaderboard plays, if not `episodes`.

    It is set by the paired differences, which gain far less from control variates than regrets do.
    """
    fewer_episodes: Mapping[str, int] = field(default_factory=dict)
    """By name, for our agents that are slow or need fewer: they play this many of the first."""
    tuning: tuple[int, int] | None = None
    """The cycles and the warm-up of the trials that tune a rule, if shorter than an episode's."""

    def task(self) -> Task:
        """Return the market under the problem's settings."""
        market = self.market()
        return build_task(model_for(market).env_id, market, **self.settings)


def track_of(problem: str) -> str | None:
    """Return the name of the track that holds the problem with this name."""
    return next((track for track, problems in TRACKS.items() if problem in problems), None)


def problem_name(name_or_id: Any) -> str | None:
    """Return the name of the problem that has this name or env id, or None if none has."""
    if not isinstance(name_or_id, str):
        return None
    return next((name for name in ALL_PROBLEMS if name_or_id in (name, env_id_of(name))), None)


def _tight() -> Scenario:
    paper = load_scenario("paper")
    return paper.replace(name="tight", budgets=budgets_of(paper) / 2)


def _wrong_ctr() -> Scenario:
    return misestimate_ctr(load_scenario("paper"), 0.3, seed=1).replace(name="wrong-ctr")


def _hundred() -> Scenario:
    return generate_scenario(keywords=100, clients=100, seed=100).replace(name="hundred")


def _surge() -> Scenario:
    """`paper` with 30% more traffic than its forecast, for good."""
    return load_scenario("paper").replace(name="surge", drift=Drift(schedule=[1.3]))


def _steady(
    market: Callable[[], Scenario],
    episodes: int,
    *more_entrants: str,
    ranked: int,
    learning_aided: int,
) -> Problem:
    """One decision a cycle. `learning-aided` solves eleven linear programs in each episode."""
    return Problem(
        market,
        episodes,
        (*_STEADY, *more_entrants),
        ranked_episodes=ranked,
        fewer_episodes={"learning-aided": learning_aided},
        tuning=(CYCLES // 2, WARMUP // 2),
    )


def _days(name: str, episodes: int = 128, ranked: int | None = None) -> Problem:
    """Ten weeks of hard daily budgets, with a decision each hour, after a week of warm-up."""
    settings = PROBLEM_SETTINGS["daily-hard"]
    return Problem(_built_in(name), episodes, _PACERS, 7, settings, ranked, tuning=(21, 7))


def _unseen(kind: str, clients: int, episodes: int) -> Problem:
    settings = PROBLEM_SETTINGS[f"{kind}-{clients}"]
    market = partial(held_out_market, kind, clients)
    return Problem(market, episodes, ("adaptive", "generalist", "td"), WARMUP // 2, settings)


def _built_in(name: str) -> Callable[[], Scenario]:
    return partial(load_scenario, name)


PROBLEMS = {
    "single": _steady(_built_in("single"), 256, "exact-best", ranked=256, learning_aided=256),
    "paper": _steady(_built_in("paper"), 1024, "pretrained", ranked=896, learning_aided=896),
    "tight": _steady(_tight, 256, ranked=384, learning_aided=320),
    # Short trials would tune `learning-aided` here to a noisier rule. It alone needs many episodes.
    "daily": replace(
        _steady(_built_in("daily"), 256, ranked=320, learning_aided=320),
        fewer_episodes={name: 144 for name in _STEADY if name != "learning-aided"},
        tuning=None,
    ),
    "wrong-ctr": _steady(_wrong_ctr, 512, ranked=512, learning_aided=512),
    "hundred": _steady(_hundred, 64, ranked=32, learning_aided=28),
}
"""The problems that `leaderboard` runs by default."""
TRACKS = {
    "steady": PROBLEMS
    | {"duo": _steady(_built_in("duo"), 1024, "exact-best", ranked=768, learning_aided=640)},
    "moving": {
        "shock": _steady(_built_in("shock"), 1024, "pretrained", ranked=1152, learning_aided=1024),
        "surge": _steady(_surge, 256, "pretrained", ranked=512, learning_aided=128),
    },
    "pacing": {
        "daily-hard": _days("daily"),
        # Throttling is so near max-weight here that only their difference needs many episodes.
        "pacing": replace(
            _days("pacing", ranked=640),
            fewer_episodes={name: 128 for name in _PACERS if name != "throttle"},
        ),
    },
    "impressions": {
        "paper-impressions": Problem(
            _built_in("paper-impressions"),
            128,
            ("place-holder", "adaptive", "td"),
            settings=PROBLEM_SETTINGS["paper-impressions"],
        )
    },
    "value": {"bidding": _days("bidding"), "display": _days("display", 64)},
    "unseen": {
        "sparse-6": _unseen("sparse", 6, 128),
        "sparse-40": _unseen("sparse", 40, 32),
        "scarce-4": _unseen("scarce", 4, 128),
        "scarce-20": _unseen("scarce", 20, 64),
        "dense-3": _unseen("dense", 3, 256),
        "dense-12": _unseen("dense", 12, 128),
        "shifted-8": _unseen("shifted", 8, 128),
        "shifted-30": _unseen("shifted", 30, 32),
    },
}
ALL_PROBLEMS = {name: problem for track in TRACKS.values() for name, problem in track.items()}
