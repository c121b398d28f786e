"""The frozen benchmark. A change to a problem is a new benchmark version; an added one is not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ads_gym._registration import COLD_START, PROBLEM_SETTINGS, env_id_of
from ads_gym.envs.arguments import build_task
from ads_gym.scenario import Drift, Scenario, generate_scenario, load_scenario, misestimate_ctr
from ads_gym.scenario.derived import budgets_of
from ads_gym.scenario.unseen import held_out_market
from ads_gym.sim.model import model_for
from ads_gym.sim.task import Task

VERSION = 2
CYCLES, WARMUP = 2000, 1000
SEED = 2012
"""Fixes the traffic that every row of the leaderboard meets."""
_TD = ("td-forecast", "td")
_RULES = ("place-holder", "learning-aided", "adaptive")
_STEADY = (*_RULES, "generalist", *_TD)
_PACERS = ("dual-descent", "pi-control", "throttle", "re-solve", *_TD)
Rule = tuple[str, Mapping[str, Any]]
"""A baseline's name and its settings."""
# The best rules were chosen from all the baselines that fit each problem, each tuned as on the
# leaderboard, by their regret on other episodes than the leaderboard's.
_ADAPTIVE: Rule = "adaptive", {}
_FAST_ADAPTIVE: Rule = "fast-adaptive", {}


@dataclass(frozen=True, eq=False)
class Problem:
    """A market with its rules. By default there is one decision a cycle, and overdraft."""

    market: Callable[[], Scenario]
    episodes: int
    """How many episodes every agent plays."""
    entrants: tuple[str, ...] = _STEADY
    """Our agents that suit it, beside max-weight."""
    warmup: int = WARMUP
    settings: Mapping[str, Any] = field(default_factory=lambda: PROBLEM_SETTINGS["paper"])
    """The env's arguments, apart from the scenario."""
    tuning: tuple[int, int] | None = None
    """The cycles and the warm-up of the trials that tune a rule, if shorter than an episode's."""
    best_rule: Rule | None = None
    """The name and the settings of the best rule that we ship for it, if not tuned max-weight."""

    def task(self) -> Task:
        """Return the market under the problem's settings."""
        market = self.market()
        return build_task(model_for(market).env_id, market, **self.settings)


def track_of(problem: str) -> str | None:
    """Return the name of the track that holds the problem with this name."""
    if problem == COLD_START:  # a track of its own, which is no part of the overall score
        return COLD_START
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
    best_rule: Rule | None = _ADAPTIVE,
) -> Problem:
    """One decision a cycle, with overdraft."""
    entrants, tuning = (*_STEADY, *more_entrants), (CYCLES // 2, WARMUP // 2)
    return Problem(market, episodes, entrants, tuning=tuning, best_rule=best_rule)


def _days(name: str, episodes: int, best_rule: str, **rule_settings: float) -> Problem:
    """Ten weeks of hard daily budgets, with a decision each hour, after a week of warm-up."""
    settings = PROBLEM_SETTINGS["daily-hard"]
    return Problem(
        _built_in(name), episodes, _PACERS, 7, settings, (21, 7), (best_rule, rule_settings)
    )


def _unseen(kind: str, clients: int, episodes: int, best_rule: Rule = _ADAPTIVE) -> Problem:
    settings = PROBLEM_SETTINGS[f"{kind}-{clients}"]
    market = partial(held_out_market, kind, clients)
    entrants = "adaptive", "generalist", *_TD
    return Problem(market, episodes, entrants, WARMUP // 2, settings, best_rule=best_rule)


def _built_in(name: str) -> Callable[[], Scenario]:
    return partial(load_scenario, name)


PROBLEMS = {
    "single": _steady(_built_in("single"), 256, "exact-best", best_rule=None),
    "paper": _steady(_built_in("paper"), 1024, "pretrained"),
    "tight": _steady(_tight, 256, best_rule=_FAST_ADAPTIVE),
    # Short trials would tune `learning-aided` here to a noisier rule.
    "daily": replace(_steady(_built_in("daily"), 256), tuning=None),
    "wrong-ctr": _steady(
        _wrong_ctr, 512, best_rule=("place-holder", {"epsilon": 0.00796, "margin": 20.0})
    ),
    "hundred": _steady(_hundred, 64),
}
"""The problems that `leaderboard` runs by default."""
TRACKS = {
    "steady": PROBLEMS
    | {"duo": _steady(_built_in("duo"), 1024, "exact-best", best_rule=("exact-best", {}))},
    "moving": {
        "shock": _steady(_built_in("shock"), 1024, "pretrained"),
        "surge": _steady(_surge, 256, "pretrained"),
    },
    "pacing": {
        "daily-hard": _days("daily", 128, "re-solve", shade=0.0125, haste=0.00625),
        "pacing": _days("pacing", 128, "re-solve", shade=0.1, haste=0.2),
    },
    "impressions": {
        "paper-impressions": Problem(
            _built_in("paper-impressions"),
            128,
            ("place-holder", "adaptive", *_TD),
            settings=PROBLEM_SETTINGS["paper-impressions"],
            best_rule=("place-holder", {"epsilon": 9.24e-05, "margin": 162.0}),
        )
    },
    "value": {
        "bidding": _days(
            "bidding",
            128,
            "pi-control",
            proportional=4.76,
            integral=11.3,
            shade=0.00625,
            haste=0.000391,
        ),
        "display": _days("display", 64, "re-solve", shade=0.00131, haste=0.00625),
    },
    "unseen": {
        "sparse-6": _unseen("sparse", 6, 128),
        "sparse-40": _unseen("sparse", 40, 32),
        "scarce-4": _unseen("scarce", 4, 128, _FAST_ADAPTIVE),
        "scarce-20": _unseen("scarce", 20, 64, _FAST_ADAPTIVE),
        "dense-3": _unseen("dense", 3, 256),
        "dense-12": _unseen("dense", 12, 128),
        "shifted-8": _unseen("shifted", 8, 128),
        "shifted-30": _unseen("shifted", 30, 32, _FAST_ADAPTIVE),
    },
}
ALL_PROBLEMS = {name: problem for track in TRACKS.values() for name, problem in track.items()}
