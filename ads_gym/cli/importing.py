"""`ads-gym import`."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ads_gym.cli.flags import JsonFlag, pairs_of
from ads_gym.cli.output import print_json, print_line, progress_bar
from ads_gym.errors import InputError


def run(
    file: Annotated[Path, Argument(help="A report, a log, or a table of bids or values.")],
    out: Annotated[
        Path | None, Option(help="The scenario file to write. Default: only print a summary.")
    ] = None,
    queries: Annotated[Path | None, Option(help="A bid table's query log.")] = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME",
            help="Assign a column, such as client=item_id, clicks=3 or bid=none. Repeatable.",
        ),
    ] = None,
    slots: Annotated[int | None, Option(help="Page slots. Default: as in the log, or 1.")] = None,
    cycle_length: Annotated[int | None, Option(help="Queries in a cycle.")] = None,
    steps_per_cycle: Annotated[
        int, Option(help="Pad a cycle so that it splits into this many steps, for pacing.")
    ] = 1,
    bid: Annotated[
        float | None, Option(help="The bid for ads with no bid or cost per click.")
    ] = None,
    budget: Annotated[
        list[str] | None,
        Option(
            metavar="[CLIENT=]AMOUNT",
            help="The budget per cycle, for all clients or for one. Repeatable.",
        ),
    ] = None,
    days: Annotated[
        float | None, Option(help="The days that the file covers. Default: from its dates.")
    ] = None,
    decimal: Annotated[
        str | None, Option(help="The decimal mark, '.' or ',', if it is ambiguous.")
    ] = None,
    encoding: Annotated[str | None, Option(help="A code page, such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
    keep_match_types: Annotated[
        bool, Option("--keep-match-types", help='Treat [x], "x" and +x as different keywords.')
    ] = False,
    micros: Annotated[
        bool | None,
        Option(
            "--micros/--no-micros",
            help="Money is in millionths. Default: inferred for each column.",
        ),
    ] = None,
    campaigns: Annotated[
        Path | None, Option(help="A campaign report, to supply the budgets of a keyword report.")
    ] = None,
    daily_traffic: Annotated[
        bool, Option("--daily-traffic", help="Keep each day's traffic, as the market's schedule.")
    ] = False,
    capacities: Annotated[
        Path | None, Option(help="The clients' caps, for a table of impressions' values.")
    ] = None,
    normalise: Annotated[
        bool, Option("--normalise", help="Divide a table's values by its largest.")
    ] = False,
    true_value: Annotated[
        str | None, Option(help="What a won auction earns: its prediction (default) or outcome.")
    ] = None,
    rows: Annotated[
        str | None,
        Option(metavar="FIRST-LAST", help="A part of a log of auctions or values, such as 5001-."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn your own data into a scenario file, and say what was read, skipped and assumed."""
    from ads_gym.accounts.importers import import_scenario
    from ads_gym.accounts.importers.layout import AUCTIONS, VALUE_TABLE
    from ads_gym.scenario.saving import save_scenario

    read = [each for each in (file, queries, campaigns, capacities) if each and each.exists()]
    if out and out.exists() and any(map(out.samefile, read)):
        raise InputError(f"--out {out} is the file being read; choose another name")
    with progress_bar(f"Reading {file.name}") as advance:
        imported = import_scenario(
            file,
            queries=queries,
            columns=pairs_of("--column", column),
            slots=slots,
            cycle_length=cycle_length,
            steps_per_cycle=steps_per_cycle,
            bid=bid,
            budgets=_budgets(budget or []),
            days=days,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
            keep_match_types=keep_match_types,
            micros=micros,
            campaigns=campaigns,
            daily_traffic=daily_traffic,
            capacities=capacities,
            normalise=normalise,
            true_value=true_value,
            rows=None if rows is None else _row_range(rows),
            on_progress=advance,
        )
    if out:
        save_scenario(imported.scenario, out)
    if as_json:
        print_json({"format_version": 1, **imported.to_dict(), "out": out and str(out)})
        return
    market = imported.scenario
    counts = f", {imported.impressions:,} impressions, {imported.clicks:,} clicks"
    if imported.cost is not None:
        counts += f", a cost of {imported.cost:,.2f} {market.provenance.currency or ''}".rstrip()
    if imported.conversions is not None:
        counts += f", {imported.conversions:,.2f}".rstrip("0").rstrip(".") + " conversions"
    if imported.sales is not None:
        counts += f", sales of {imported.sales:,.2f}"
    if imported.kind == AUCTIONS:
        unit = f" {market.provenance.currency}" if market.provenance.currency else ""
        counts = (
            f", {imported.impressions:,} auctions, a total price of {imported.cost:,.12g}{unit}"
        )
        if imported.outcomes is not None:
            counts += f", outcomes that sum to {imported.outcomes:,.12g}"
    elif imported.kind == VALUE_TABLE:
        counts = f", {imported.impressions:,} impressions"
    keywords = imported.to_dict()["keywords"]
    print_line(
        f"Read {imported.rows:,} rows of {file.name} ({imported.kind}): {market.num_clients:,} "
        f"clients, {keywords:,} keywords{counts if imported.impressions else ''}"
    )
    print_line(
        "  columns: " + ", ".join(f"{role}={name}" for role, name in imported.columns.items())
    )
    for note in imported.notes:
        print_line(f"  {note}")
    print_line(f"Wrote {out}" if out else "Nothing written; add --out market.toml")


def _row_range(text: str) -> tuple[int, int | None]:
    """Return the first and last row of --rows. Either may be left out."""
    if not (found := re.fullmatch(r"(\d*)-(\d*)", text.strip())):
        raise InputError(f"--rows takes FIRST-LAST, such as 1-5000 or 5001-, got {text!r}")
    return int(found[1] or 1), int(found[2]) if found[2] else None


def _budgets(texts: list[str]) -> float | dict[str, float] | None:
    """Return the --budget flags as one amount for all, amounts by client, or None."""
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        # From the right, because a client's name may hold an equals sign.
        return {name: float(amount) for name, amount in (t.rsplit("=", 1) for t in texts)} or None
    except ValueError:
        raise InputError(
            f"--budget takes one AMOUNT, or CLIENT=AMOUNT each time, got {texts}"
        ) from None
