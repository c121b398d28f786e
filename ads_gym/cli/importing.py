"""`ads-gym import`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ads_gym.cli.flags import JsonFlag, pairs_of
from ads_gym.cli.output import print_json, print_line, progress_bar
from ads_gym.errors import InputError


def run(
    file: Annotated[Path, Argument(help="A bid table, keyword report or impression log.")],
    out: Annotated[Path | None, Option(help="The scenario file. Without it, only report.")] = None,
    queries: Annotated[Path | None, Option(help="A bid table's query log.")] = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME", help="Such as client=item_id, clicks=3 or bid=none. Repeatable."
        ),
    ] = None,
    slots: Annotated[int | None, Option(help="Page slots. Default: a log's, else 1.")] = None,
    cycle_length: Annotated[int | None, Option(help="Queries in a cycle.")] = None,
    steps_per_cycle: Annotated[
        int, Option(help="Pad a cycle so that it splits into this many steps, for pacing.")
    ] = 1,
    bid: Annotated[float | None, Option(help="For ads with no bid or cost per click.")] = None,
    budget: Annotated[
        list[str] | None,
        Option(metavar="[CLIENT=]AMOUNT", help="Per cycle: one for all, or repeated by client."),
    ] = None,
    days: Annotated[
        float | None, Option(help="Days covered. Default: by the file's dates.")
    ] = None,
    decimal: Annotated[str | None, Option(help="'.' or ',', where it is ambiguous.")] = None,
    encoding: Annotated[str | None, Option(help="A code page, such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(help="The workbook's sheet.")] = None,
    keep_match_types: Annotated[
        bool, Option("--keep-match-types", help='Keep [x], "x" and +x apart.')
    ] = False,
    micros: Annotated[
        bool | None,
        Option("--micros/--no-micros", help="Money is in millionths. Default: by column."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn your own data into a scenario file, and say what was read, skipped and assumed."""
    from ads_gym.importers import import_scenario
    from ads_gym.scenario.saving import save_scenario

    if out and any(
        out.exists() and each.exists() and out.samefile(each) for each in (file, queries or file)
    ):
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
    print_line(
        f"Read {imported.rows:,} rows of {file.name} ({imported.kind}): {market.num_clients:,} "
        f"clients, {market.num_keywords:,} keywords{counts if imported.impressions else ''}"
    )
    print_line(
        "  columns: " + ", ".join(f"{role}={name}" for role, name in imported.columns.items())
    )
    for note in imported.notes:
        print_line(f"  {note}")
    print_line(f"Wrote {out}" if out else "Nothing written; add --out market.toml")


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
