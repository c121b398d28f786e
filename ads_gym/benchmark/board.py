"""`Leaderboard`, the benchmark's results with their tables in Markdown, CSV and LaTeX."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from ads_gym._checks import one_of
from ads_gym._registration import COLD_START
from ads_gym._text import latex_text, markdown_text
from ads_gym.benchmark.problems import ALL_PROBLEMS, TRACKS, track_of
from ads_gym.benchmark.results import Results
from ads_gym.benchmark.scores import floor_score, score_of
from ads_gym.benchmark.standings import BEST_RULE, REFERENCE, Standing, division_of
from ads_gym.scoring.statistics import Estimate, rounded_down
from ads_gym.scoring.tables import csv_table

Lines = list[list[str]]
"""The cells of a table, with its header first."""
_ROW_HEADER = (
    *("Scenario", "Agent", "Knows rates", "Also told", "Division"),
    *("Regret", "Less the best rule's", "Less max-weight's", "Floor", "Verdict"),
)
_YES_OR_NO = {True: "yes", False: "no", None: "not stated"}
# The summary gives details such as a training budget if they take no more values than this.
_MOST_DETAILS = 2


class Leaderboard(Results):
    """Agents' results on some of the benchmark's problems, with methods to score and tabulate them.

    Attributes:
        standings: One row for each agent on each problem.
        left_out: The reason for each missing row, by `(problem, agent)`.
        version: The benchmark's version.
        best_rules: The row of each problem's best rule, unless that rule is tuned max-weight.
    """

    def summary(self) -> str:
        """Return a Markdown table of each agent's scores and prior information.

        A column's title says so if the board has only some of that column's problems.
        """
        return _markdown_table(self._summary_lines(), aligned=True)

    def tables(self) -> dict[str, str]:
        """Return a Markdown table of the rows for each track, by the track's name."""
        tracks: dict[str, list[str]] = {}
        for problem in self.problems:
            tracks.setdefault(track_of(problem) or "other", []).append(problem)
        return {track: _markdown_table(self._row_lines(names)) for track, names in tracks.items()}

    def __str__(self) -> str:
        """Return a Markdown table of the rows. A missing row shows its reason as the verdict."""
        return _markdown_table(self._row_lines(self.problems))

    def to_csv(self, table: Literal["rows", "summary"] = "rows") -> str:
        """Return a table as CSV text, with each figure in its own column.

        Args:
            table: "rows" for the results on each problem, or "summary" for the scores.
        """
        if one_of("table", table, ("rows", "summary")) == "summary":
            tracks = None, *self.tracks
            return csv_table([self._scores(name, each) for name in self.agents for each in tracks])
        rows = [self._figures(row) for row in self.standings + self.all_rows_of(BEST_RULE)]
        left_out = [
            {"scenario": scenario, "agent": agent, "verdict": f"left out: {reason}"}
            for (scenario, agent), reason in self.left_out.items()
        ]
        return csv_table(rows + left_out)

    def to_latex(self, table: Literal["rows", "summary"] = "summary") -> str:
        """Return a table as a LaTeX `tabular`, which needs no extra package.

        Args:
            table: "summary" for the scores, or "rows" for the results on each problem.
        """
        is_summary = one_of("table", table, ("rows", "summary")) == "summary"
        lines = self._summary_lines() if is_summary else self._row_lines(self.problems)
        # The prior information is too long for a printed page, and the division summarises it.
        kept = [
            at for at, title in enumerate(lines[0]) if title not in ("Knows rates", "Also told")
        ]
        header, *body = (" & ".join(latex_text(line[at]) for at in kept) + r" \\" for line in lines)
        begin, rule = rf"\begin{{tabular}}{{{'l' * len(kept)}}}", r"\hline"
        return "\n".join([begin, rule, header, rule, *body, rule, r"\end{tabular}", ""])

    def _summary_lines(self) -> Lines:
        """The overall scores against both references, and each track's against the best rules."""
        columns = [(BEST_RULE, None), (REFERENCE, None), *((BEST_RULE, t) for t in self.tracks)]
        titles = (self._column_title(*column) for column in columns)
        lines = [["Agent", "Division", *titles, "Knows rates", "Also told"]]
        for agent in self.agents:
            rows = self.rows_of(agent) or self.all_rows_of(agent)
            knows_rates = " or ".join(dict.fromkeys(_YES_OR_NO[row.knows_rates] for row in rows))
            scores = (self._score_text(agent, *column) for column in columns)
            lines.append([agent, division_of(rows), *scores, knows_rates, _told_in_short(rows)])
        floors = (floor_score(self.rows_of(*column)) for column in columns)
        floor_texts = ("none" if floor is None else rounded_down(floor, 3) for floor in floors)
        return [*lines, ["the floor", "", *floor_texts, "", "a proof"]]

    def _column_title(self, reference: str, track: str | None) -> str:
        """Return a column's title, which says if the board has only some of its problems."""
        title = track or ("vs best rule" if reference == BEST_RULE else "vs max-weight")
        if track == COLD_START or self.problems == [COLD_START]:
            return track or f"{title}, {COLD_START}"
        run, whole = len(self.rows_of(REFERENCE, track)), len(TRACKS.get(track or "", ALL_PROBLEMS))
        return title if run == whole else f"{title}, {run} of {whole}"

    def _score_text(self, agent: str, reference: str, track: str | None) -> str:
        rows, references = self.all_rows_of(agent), self.rows_of(reference, track)
        score = score_of(rows, references)
        if score.value is not None and score.interval is not None:
            # The interval is wider above the score than below it.
            return str(Estimate(score.value, score.interval[1] - score.value))
        entered = [row for row in references if row.scenario not in score.skipped]
        if not entered:
            return ""
        return f"({score_of(rows, entered).value:.2f} on {len(entered)} of {len(references)})"

    def _row_lines(self, problems: list[str]) -> Lines:
        lines = [list(_ROW_HEADER)]
        for problem in problems:
            rows = [row for row in self.standings if row.scenario == problem]
            lines += [self._cells(row) for row in (*rows, self.best_rule_on(problem))]
            lines += [
                [scenario, agent, *[""] * (len(_ROW_HEADER) - 3), f"left out: {reason}"]
                for (scenario, agent), reason in self.left_out.items()
                if scenario == problem
            ]
        return lines

    def _cells(self, row: Standing) -> list[str]:
        is_best_rule = row.agent == BEST_RULE
        return [
            row.scenario,
            f"{BEST_RULE}: {row.settings['rule']}" if is_best_rule else row.agent,
            _YES_OR_NO[row.knows_rates],
            "; ".join(_told_clauses(row)),
            row.division,
            _with_interval(row.regret),
            "" if is_best_rule else _with_interval(self.versus_best_rule(row)),
            "" if row.agent == REFERENCE else _with_interval(row.versus_max_weight),
            "none" if row.floor is None else f"{rounded_down(row.floor, 3)} ({row.floor_name})",
            row.verdict if row.verified else f"{row.verdict}; the score is unverified",
        ]

    def _figures(self, row: Standing) -> dict[str, Any]:
        figures = {name: getattr(row, name) for name in ("scenario", "agent", "division", "runs")}
        estimates = {
            "regret": row.regret,
            "versus_best_rule": self.versus_best_rule(row),
            "versus_max_weight": row.versus_max_weight,
        }
        for name, estimate in estimates.items():
            figures |= _with_ends(name, estimate.mean, estimate.interval())
        rest = "floor", "verdict", "verified", "knows_rates", "told", "benchmark_version"
        figures["best_rule"] = self.best_rule_on(row.scenario).settings["rule"]
        return figures | {name: getattr(row, name) for name in rest}

    def _scores(self, agent: str, track: str | None) -> dict[str, Any]:
        headline, score = self.vs_best_rule(agent, track), self.score(agent, track)
        division = division_of(self.rows_of(agent, track))
        return (
            {"agent": agent, "track": track or "overall", "division": division}
            | _with_ends("vs_best_rule", headline.value, headline.interval)
            | _with_ends("score", score.value, score.interval)
            | {"problems": len(score.problems), "skipped": len(score.skipped)}
        )


def _with_ends(name: str, value: Any, interval: tuple[float, float] | None) -> dict[str, Any]:
    low, high = interval or (None, None)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _with_interval(estimate: Estimate) -> str:
    """The mean, and half the width of its 95% interval."""
    return str(Estimate(estimate.mean, estimate.interval()[1] - estimate.mean))


def _told_clauses(row: Standing) -> list[str]:
    clauses = row.told.split("; ") if row.told else []
    return [*clauses, f"{row.runs} runs"] if row.runs > 1 else clauses


def _told_in_short(rows: Iterable[Standing]) -> str:
    """Summarise an agent's prior information. A clause is "what" or "what: details"."""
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
