"""The leaderboard: agents on the frozen benchmark, each beside tuned max-weight and the limits."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ads_gym._checks import one_of
from ads_gym._stored import code_digest, read_json, write_json
from ads_gym.agents import MaxWeight
from ads_gym.agents.loading import SHIPPED, baseline_named, build_agent, require_known
from ads_gym.agents.rules.step_size import max_weight_remark
from ads_gym.envs.vector import AdVectorEnv, vector_env
from ads_gym.errors import InputError, describe
from ads_gym.evaluation.checks.checking import check_exactly, check_report
from ads_gym.evaluation.outside.entrant import Entrant, as_entrant, entrant_from
from ads_gym.evaluation.outside.loading import Loaded
from ads_gym.evaluation.rollout import evaluate
from ads_gym.evaluation.tuning import build_tuned
from ads_gym.experiments.benchmark import ALL_PROBLEMS, PROBLEMS, SEED
from ads_gym.experiments.options import env_needs
from ads_gym.experiments.standings import FORMAT_VERSION, REFERENCE, Leaderboard, Standing
from ads_gym.learning import train
from ads_gym.learning.registry import LEARNERS


class AllThatSuit(tuple[str, ...]):
    """Stands for every agent of ours that suits a problem. It lists the best known of them."""


STANDARD_AGENTS = AllThatSuit(
    ("place-holder", "learning-aided", "generalist", "pretrained", "exact-best")
)
_SHIPPED_TOLD = {"pretrained": "trained on paper", "generalist": "trained on other markets"}


def leaderboard(
    own_agents: Mapping[str, Any] | None = None,
    *,
    agents: Sequence[str] = STANDARD_AGENTS,
    scenarios: Sequence[str] = tuple(PROBLEMS),
    out: str | os.PathLike[str] | None = None,
    on_standing: Callable[[Standing], None] | None = None,
) -> Leaderboard:
    """Run the benchmark. Tuned max-weight always runs.

    Args:
        own_agents: by name, an agent, an `Entry`, or what makes an agent from a vector env of the
            believed market.
        agents: names for `load_agent`, or a learner's name to train it on each problem. By
            default, all of ours that suit each problem, `adaptive` and `td` among them.
        scenarios: the problems; by default the six with steady traffic.
        out: a folder in which to keep our agents' rows, so that a later call need not redo them.
        on_standing: called with each row as it is finished.
    """
    own_agents, is_standard = dict(own_agents or {}), isinstance(agents, AllThatSuit)
    require_known(() if is_standard else agents, LEARNERS)
    named = [one_of("scenario", name, ALL_PROBLEMS) for name in dict.fromkeys(scenarios)]
    for name in own_agents.keys() & {REFERENCE, *agents}:
        raise InputError(f"own_agents may not reuse the name {name!r}")
    standings, left_out = [], {}
    for scenario in named:
        reference = None
        ours = ALL_PROBLEMS[scenario].entrants if is_standard else agents
        for name in dict.fromkeys([REFERENCE, *ours, *own_agents]):
            try:
                if name in own_agents:
                    standing = _own_standing(scenario, name, own_agents[name], reference)
                else:
                    standing = _kept_standing(scenario, name, reference, out)
            except Exception as error:
                if name == REFERENCE or not (isinstance(error, InputError) or name in own_agents):
                    raise
                left_out[scenario, name] = describe(error)
                continue
            reference = reference or standing
            standings.append(standing)
            if on_standing:
                on_standing(standing)
    return Leaderboard(standings, left_out)


def _own_standing(scenario: str, name: str, given: Any, reference: Standing | None) -> Standing:
    is_loaded = isinstance(given, Loaded)
    env = _env(scenario, given.candidate if is_loaded else given)
    entrant = given.entrant(env) if is_loaded else entrant_from(given, env)
    told = str(entrant.stated("told"))
    return _standing(scenario, name, entrant.as_handed_over(), env, {}, told, reference)


def _kept_standing(
    scenario: str, name: str, reference: Standing | None, out: str | os.PathLike[str] | None
) -> Standing:
    """A row that is missing, damaged or from another version of the code is simply made again."""
    if out is None or not (baseline_named(name) or name in (*SHIPPED, *LEARNERS)):
        return _our_standing(scenario, name, reference)
    path = Path(out).expanduser() / f"{scenario}.{name}.json"
    with suppress(InputError, KeyError, TypeError):
        if (saved := read_json(path, FORMAT_VERSION))["code"] == code_digest():
            return Standing.from_stored(saved["row"])
    standing = _our_standing(scenario, name, reference)
    stamp = {"format_version": FORMAT_VERSION, "code": code_digest()}
    write_json(path, stamp | {"row": standing.to_stored()})
    return standing


def _our_standing(scenario: str, name: str, reference: Standing | None) -> Standing:
    env, kind = _env(scenario, name), baseline_named(name)
    if name in LEARNERS:
        with TemporaryDirectory(prefix="ads-gym-") as folder:
            run = train(env, folder, algo=name)
            agent = build_agent(folder, env)
        told = f"trained here: {run.steps:,} steps, {run.seconds:.0f} s"
        cost = {"steps": run.steps, "seconds": run.seconds}
        row = _standing(scenario, name, as_entrant(agent, env), env, cost, told, reference)
        return replace(row, knows_rates=True)  # the learner did, even if it kept max-weight
    settings = dict(_tuned_settings(name, scenario)) if kind else {}
    agent = build_agent(name, env, **settings)
    told = "tuned here" if settings else "nothing" if kind else _SHIPPED_TOLD.get(name, "trained")
    if kind is MaxWeight and (remark := max_weight_remark(env.task)):
        told += f"; {remark}"
    if env.task.observe_traffic:
        told += "; past queries"
    return _standing(scenario, name, as_entrant(agent, env), env, settings, told, reference)


def _standing(
    scenario: str,
    name: str,
    entrant: Entrant,
    env: AdVectorEnv,
    settings: dict[str, Any],
    told: str,
    reference: Standing | None,
) -> Standing:
    warmup = ALL_PROBLEMS[scenario].warmup
    report = evaluate(entrant, env, warmup=warmup, seed=SEED, control_variates=True)
    if report.shortest_episode < env.task.cycles:
        raise InputError("the entry's wrappers end episodes early, which changes the problem")
    verdict = check_exactly(entrant, env) or check_report(report)
    assert report.regret
    return Standing(
        scenario=scenario,
        agent=name,
        knows_rates=entrant.stated("knows_rates"),
        settings=settings,
        regret=report.regret,
        versus_max_weight=report.regret - (reference.regret if reference else report.regret),
        floor=verdict.floor,
        verdict=verdict.verdict,
        floor_name=verdict.floor_name,
        told=told,
        calling=report.calling,
    )


def _env(scenario: str, entry: Any) -> AdVectorEnv:
    problem, observes = ALL_PROBLEMS[scenario], "observe_traffic" in env_needs(entry, {})
    return vector_env(problem.task(), problem.episodes, observe_traffic=observes)


@cache  # the benchmark is frozen, and tuning is most of a small leaderboard's time
def _tuned_settings(name: str, scenario: str) -> dict[str, Any]:
    return build_tuned(name, _env(scenario, name).task, {}, ALL_PROBLEMS[scenario].warmup)[1]
