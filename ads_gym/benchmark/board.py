"""What `leaderboard` returns: the rows, their summary scores, and both as Markdown tables."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ads_gym._checks import one_of
from ads_gym._text import markdown_text
from ads_gym.benchmark.problems import ALL_PROBLEMS, TRACKS, VERSION, track_of
from ads_gym.benchmark.scores import Score, floor_score, score_of
from ads_gym.benchmark.standings import FORMAT_VERSION, REFERENCE, Standing
from ads_gym.scoring.statistics import Estimate, rounded_down

_ROW_HEADER = (
    *("Scenario", "Agent", "Knows rates", "Also told"),
    *("Regret", "Less max-weight's", "Floor", "Verdict"),
)
_YES_OR_NO = {True: "yes", False: "no", None: "not stated"}
# The summary gives details such as a training budget if they take no more values than this.
_MOST_DETAILS = 2


@dataclass(frozen=True)
class Leaderboard:
    """Agents' results on some of the benchmark's problems."""

    standings: list[Standing]
    left_out: dict[tuple[str, str], str]
    """By (problem, agent), why the agent does not fit the problem."""
    version: int = VERSION
    """The benchmark's version."""

    def score(self, agent: str, track: str | None = None) -> Score:
        """Return an agent's summary score over this board's problems, or those of one `track`."""
        one_of("agent", agent, self._agents())
        if track is not None:
            one_of("track", track, self._tracks())
        return score_of(self._rows_of(agent), self._references(track))

    def summary(self) -> str:
        """Return a Markdown table of the scores, agents by tracks, with what each was told."""
        columns = [None, *self._tracks()]
        lines = [["Agent", *map(self._column_title, columns), "Knows rates", "Also told"]]
        for agent in self._agents():
            rows = self._rows_of(agent)
            knows_rates = " or ".join(dict.fromkeys(_YES_OR_NO[row.knows_rates] for row in rows))
            scores = (self._score_text(agent, track) for track in columns)
            lines.append([agent, *scores, knows_rates, _told_in_short(rows)])
        floors = (floor_score(self._references(track)) for track in columns)
        floor_texts = ("none" if floor is None else rounded_down(floor, 3) for floor in floors)
        lines.append(["the floor", *floor_texts, "", "a proof"])
        return _markdown_table(lines, aligned=True)

    def tables(self) -> dict[str, str]:
        """Return a Markdown table of the rows for each track, by the track's name."""
        tracks: dict[str, list[str]] = {}
        for problem in self._problems():
            tracks.setdefault(track_of(problem) or "other", []).append(problem)
        return {track: self._table_of(problems) for track, problems in tracks.items()}

    def __str__(self) -> str:
        """A Markdown table of the rows. One that was left out has the reason for its verdict."""
        return self._table_of(self._problems())

    def to_dict(self) -> dict[str, Any]:
        """Return the board for `--json`. A score whose track is None is the overall one."""
        return {
            "format_version": FORMAT_VERSION,
            "benchmark_version": self.version,
            "scores": [
                {"agent": agent, "track": track, **asdict(self.score(agent, track))}
                for agent in self._agents()
                for track in (None, *self._tracks())
            ],
            "standings": [standing.to_dict() for standing in self.standings],
            "left_out": [
                {"scenario": scenario, "agent": agent, "reason": reason}
                for (scenario, agent), reason in self.left_out.items()
            ],
        }

    def _problems(self) -> list[str]:
        return list(dict.fromkeys(row.scenario for row in self.standings))

    def _tracks(self) -> list[str]:
        return list(dict.fromkeys(filter(None, map(track_of, self._problems()))))

    def _agents(self) -> list[str]:
        names = [row.agent for row in self.standings] + [agent for _, agent in self.left_out]
        return list(dict.fromkeys(names))

    def _rows_of(self, agent: str) -> list[Standing]:
        return [row for row in self.standings if row.agent == agent]

    def _references(self, track: str | None) -> list[Standing]:
        """Max-weight's rows in one track, or in all."""
        rows = self._rows_of(REFERENCE)
        return [row for row in rows if track in (None, track_of(row.scenario))]

    def _column_title(self, track: str | None) -> str:
        """It says so if the board has only some of the problems, whose score is not the track's."""
        title, run = track or "overall", len(self._references(track))
        whole = len(TRACKS[track] if track else ALL_PROBLEMS)
        return title if run == whole else f"{title}, {run} of {whole}"

    def _score_text(self, agent: str, track: str | None) -> str:
        score = self.score(agent, track)
        if score.value is not None and score.interval is not None:
            # The interval is wider above the score than below it.
            return str(Estimate(score.value, score.interval[1] - score.value))
        entered = [row for row in self._references(track) if row.scenario not in score.skipped]
        if track is None or not entered:
            return ""
        on_those = score_of(self._rows_of(agent), entered).value
        return f"({on_those:.2f} on {len(entered)} of {len(score.problems)})"

    def _table_of(self, problems: list[str]) -> str:
        lines = [list(_ROW_HEADER)]
        for problem in problems:
            lines += [_cells_of(row) for row in self.standings if row.scenario == problem]
            lines += [
                [scenario, agent, "", "", "", "", "", f"left out: {reason}"]
                for (scenario, agent), reason in self.left_out.items()
                if scenario == problem
            ]
        return _markdown_table(lines)


def _cells_of(row: Standing) -> list[str]:
    return [
        row.scenario,
        row.agent,
        _YES_OR_NO[row.knows_rates],
        "; ".join(_told_clauses(row)),
        _with_interval(row.regret),
        "" if row.agent == REFERENCE else _with_interval(row.versus_max_weight),
        "none" if row.floor is None else f"{rounded_down(row.floor, 3)} ({row.floor_name})",
        row.verdict if row.verified else f"{row.verdict}; the score is unverified",
    ]


def _with_interval(estimate: Estimate) -> str:
    """The mean, and half the width of its 95% interval."""
    return str(Estimate(estimate.mean, estimate.interval()[1] - estimate.mean))


def _told_clauses(row: Standing) -> list[str]:
    clauses = row.told.split("; ") if row.told else []
    return [*clauses, f"{row.runs} runs"] if row.runs > 1 else clauses


def _told_in_short(rows: Iterable[Standing]) -> str:
    """All that an agent was told on any problem. A clause may be "what" or "what: details"."""
    details: dict[str, dict[str, None]] = {}
    for clause in (clause for row in rows for clause in _told_clauses(row)):
        what, _, detail = clause.partition(": ")
        details.setdefault(what, {}).update({detail: None} if detail else {})
    if len(details) > 1:
        details.pop("nothing", None)
    return "; ".join(
        f"{what}: {' or '.join(values)}" if 0 < len(values) <= _MOST_DETAILS else what
        for what, values in details.items()
    )


def _markdown_table(lines: Sequence[Sequence[str]], aligned: bool = False) -> str:
    """The first line is the header. `aligned` pads all but the last column, for a terminal."""
    header, *body = ([markdown_text(cell) for cell in line] for line in lines)
    table = [header, ["---"] * len(header), *body]
    if aligned:
        widths = [max(map(len, column)) for column in zip(*table, strict=True)][:-1]
        table = [[*map(str.ljust, line, widths), line[-1]] for line in table]
    return "\n".join(f"| {' | '.join(line)} |" for line in table)
