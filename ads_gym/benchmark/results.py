"""The leaderboard's rows, and the summary scores that follow from them."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from ads_gym._checks import one_of
from ads_gym._registration import COLD_START
from ads_gym.benchmark.problems import VERSION, track_of
from ads_gym.benchmark.scores import Score, score_of
from ads_gym.benchmark.standings import BEST_RULE, REFERENCE, Standing
from ads_gym.errors import InputError
from ads_gym.scoring.statistics import Estimate, on_episodes_of

_JSON_VERSION = 1


@dataclass(frozen=True)
class Results:
    """Agents' results on some of the benchmark's problems."""

    standings: list[Standing]
    left_out: dict[tuple[str, str], str]
    """By (problem, agent), why the agent does not fit the problem."""
    version: int = VERSION
    """The benchmark's version."""
    best_rules: list[Standing] = field(default_factory=list)
    """The row of each problem's best rule, where that is not tuned max-weight."""

    def __post_init__(self) -> None:
        if len({row.benchmark_version for row in self.standings + self.best_rules}) > 1:
            raise InputError("rows from different versions of the benchmark cannot be compared")

    def vs_best_rule(self, agent: str, track: str | None = None) -> Score:
        """Return the geometric mean of an agent's regret divided by each problem's best rule's.

        Every problem has the same weight. A score below 1 beats the best rules.

        Args:
            agent: The agent's name.
            track: The track to score. The default is the overall score on this board's problems.

        Returns:
            A `Score`, with its `value`, its 95% `interval` and the `floor`.
        """
        return self._score_against(BEST_RULE, agent, track)

    def score(self, agent: str, track: str | None = None) -> Score:
        """Return the same score as `vs_best_rule`, but relative to tuned max-weight.

        Args:
            agent: The agent's name.
            track: The track to score. The default is the overall score on this board's problems.
        """
        return self._score_against(REFERENCE, agent, track)

    def versus_best_rule(self, row: Standing) -> Estimate:
        """Return the paired difference between a row's regret and that of its best rule."""
        return row.regret - on_episodes_of(row.regret, self.best_rule_on(row.scenario).regret)

    def best_rule_on(self, problem: str) -> Standing:
        """Return the row of the best rule for `problem`. Its `settings["rule"]` names the rule."""
        (best,) = (row for row in self.all_rows_of(BEST_RULE) if row.scenario == problem)
        return best

    def rows_of(self, agent: str, track: str | None = None) -> list[Standing]:
        """Return the rows of `agent` that count in `track`, or by default in the overall score.

        The agent may be "best-rule". The overall score excludes the cold-start problem, unless the
        board has no other problem.
        """
        rows = self.all_rows_of(agent)
        if track is None and self.problems != [COLD_START]:
            return [row for row in rows if row.scenario != COLD_START]
        return [row for row in rows if track in (None, track_of(row.scenario))]

    def all_rows_of(self, agent: str) -> list[Standing]:
        """Return an agent's rows on every problem."""
        if agent != BEST_RULE:
            rows = [row for row in self.standings if row.agent == agent]
        else:
            given = {row.scenario: row for row in self.best_rules}
            rows = [
                given.get(row.scenario)
                or replace(row, agent=BEST_RULE, settings={"rule": REFERENCE, **row.settings})
                for row in self.all_rows_of(REFERENCE)
            ]
        return rows

    @property
    def problems(self) -> list[str]:
        """The names of the problems that have a row."""
        return list(dict.fromkeys(row.scenario for row in self.standings))

    @property
    def tracks(self) -> list[str]:
        """The names of those problems' tracks."""
        return list(dict.fromkeys(filter(None, map(track_of, self.problems))))

    @property
    def agents(self) -> list[str]:
        """The names of the agents that were entered, followed by "best-rule"."""
        names = [row.agent for row in self.standings] + [agent for _, agent in self.left_out]
        return [*dict.fromkeys(names), BEST_RULE]

    def to_dict(self) -> dict[str, Any]:
        """Return the scores and rows as JSON-compatible data, as `--json` prints them.

        A score whose track is None is the overall score. Each row includes the regret, reward, gap
        and overdraft of every run in every episode.
        """
        return {
            "format_version": _JSON_VERSION,
            "benchmark_version": self.version,
            "scores": [
                {"agent": agent, "track": track, **asdict(self.score(agent, track))}
                | {"vs_best_rule": asdict(self.vs_best_rule(agent, track))}
                for agent in self.agents
                for track in (None, *self.tracks)
            ],
            "standings": [
                row.to_dict() | {"versus_best_rule": self.versus_best_rule(row).to_dict()}
                for row in self.standings
            ],
            "best_rules": [row.to_dict() for row in self.all_rows_of(BEST_RULE)],
            "left_out": [
                {"scenario": scenario, "agent": agent, "reason": reason}
                for (scenario, agent), reason in self.left_out.items()
            ],
        }

    def _score_against(self, reference: str, agent: str, track: str | None) -> Score:
        one_of("agent", agent, self.agents)
        if track is not None:
            one_of("track", track, self.tracks)
        return score_of(self.all_rows_of(agent), self.rows_of(reference, track))
