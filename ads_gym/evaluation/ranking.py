"""The leaderboard: agents on the frozen benchmark, each beside tuned max-weight and the limits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ads_gym._checks import one_of
from ads_gym.agents.loading import baseline_named
from ads_gym.envs.vector import AdAllocationVectorEnv
from ads_gym.errors import InputError
from ads_gym.evaluation import benchmark
from ads_gym.evaluation.checking import check
from ads_gym.evaluation.options import ready_agent, require_known
from ads_gym.evaluation.rollout import evaluate
from ads_gym.evaluation.statistics import Estimate

REFERENCE = "max-weight"
STANDARD_AGENTS = ("place-holder", "learning-aided", "generalist", "pretrained", "exact-best")


@dataclass(frozen=True)
class Standing:
    scenario: str
    agent: str
    knows_rates: bool | None
    """None for an agent that does not say."""
    settings: dict[str, Any]
    regret: Estimate
    versus_max_weight: Estimate
    """The paired difference in regret; below 0 is better."""
    floor: float | None
    verdict: str


@dataclass(frozen=True)
class Leaderboard:
    standings: list[Standing]
    left_out: dict[tuple[str, str], str]
    """Why an agent does not fit a scenario."""

    def __str__(self) -> str:
        """A Markdown table."""
        lines = [
            "| Scenario | Agent | Knows rates | Regret | Less max-weight's | Floor | Verdict |",
            "| --- | --- | --- | --- | --- | --- | --- |",
        ]
        for each in self.standings:
            cells = (
                each.scenario,
                each.agent.replace("|", r"\|"),
                {True: "yes", False: "no", None: "not stated"}[each.knows_rates],
                _with_interval(each.regret),
                "" if each.agent == REFERENCE else _with_interval(each.versus_max_weight),
                "too large" if each.floor is None else f"{each.floor:.3g}",
                each.verdict,
            )
            lines.append(f"| {' | '.join(cells)} |")
        return "\n".join(lines)


def leaderboard(
    own_agents: Mapping[str, Callable[[Any], Any]] | None = None,
    *,
    agents: Sequence[str] = STANDARD_AGENTS,
    scenarios: Sequence[str] = tuple(benchmark.PROBLEMS),
    on_standing: Callable[[Standing], None] | None = None,
) -> Leaderboard:
    """Run the benchmark. `own_agents` maps a name to a function from a vector env to an agent.

    Tuned max-weight always runs. An agent says what it knows in a `knows_rates` attribute, and
    gets the last cycle's query counts if its function has `observes_traffic = True`.
    """
    own_agents = dict(own_agents or {})
    require_known(agents)
    for name in own_agents.keys() & {REFERENCE, *agents}:
        raise InputError(f"own_agents may not reuse the name {name!r}")
    problems = {n: benchmark.PROBLEMS[one_of("scenario", n, benchmark.PROBLEMS)] for n in scenarios}
    standings, left_out = [], {}
    for scenario, problem in problems.items():
        market, reports = problem.market(), {}
        for name in dict.fromkeys([REFERENCE, *agents, *own_agents]):
            maker = own_agents.get(name) or baseline_named(name)
            env = AdAllocationVectorEnv(
                problem.episodes,
                scenario=market,
                overdraft_penalty=benchmark.PENALTY,
                cycles=benchmark.CYCLES,
                observe_traffic=getattr(maker, "observes_traffic", False),
            )
            settings: dict[str, Any] = {}
            try:
                if name in own_agents:
                    agent = own_agents[name](env)
                else:
                    agent, settings = ready_agent(name, env.task, warmup=benchmark.WARMUP)
            except InputError as misfit:
                left_out[scenario, name] = str(misfit)
                continue
            report = reports[name] = evaluate(
                agent, env, warmup=benchmark.WARMUP, seed=benchmark.SEED
            )
            verdict = check(agent, env, report=report)
            assert report.regret
            standing = Standing(
                scenario=scenario,
                agent=name,
                knows_rates=getattr(agent, "knows_rates", None),
                settings=settings,
                regret=report.regret,
                versus_max_weight=report.minus(reports[REFERENCE])["regret"],
                floor=verdict.floor,
                verdict=verdict.verdict,
            )
            standings.append(standing)
            if on_standing:
                on_standing(standing)
    return Leaderboard(standings, left_out)


def _with_interval(estimate: Estimate) -> str:
    """The mean, and half the width of its 95% interval."""
    return str(Estimate(estimate.mean, estimate.interval()[1] - estimate.mean))
