"""`load_scenario`, whose docstring is the reference for the scenario file format."""

import os
from pathlib import Path
from typing import Any

from ads_gym._checks import brief, suggestion
from ads_gym.errors import InputError
from ads_gym.scenario.builtin import BUILT_IN
from ads_gym.scenario.market import Scenario

ScenarioLike = Scenario | str | os.PathLike[str] | dict[str, Any]


def load_scenario(name_or_path: ScenarioLike) -> Scenario:
    """Load a built-in market or a scenario file.

    The built-in markets are `paper`, `single`, `duo`, `paper-impressions`, `daily`, `shock`,
    `pacing`, `bidding` and `display`.

    A scenario file is written in TOML. Its keys are listed below, and most have the meaning of the
    corresponding argument of `Scenario`. A key belongs to format version 1 unless a later version
    is given in parentheses. Every version can be loaded.

    **Top-level keys**

    - `format_version`, `cycle_length`, `keywords`, `clients` and `ads` are required. The last three
      are lists of entries.
    - `name` defaults to the file's name without its suffix.
    - `slots` is the number of page slots. It defaults to the length of the longest `ctr`.
    - `queries_per_arrival` and `money_unit` are optional.
    - `query_log` lists the keyword name of each time slot, with `""` for no query.
    - `short_term` is a list of entries with the arguments of `ShortTermType`: `client`, given by
      name, `count_probabilities`, `persistence`, `unhappiness_weight` and `unhappiness_power`.
    - `drift` (2) is a table with the arguments of `Drift`: `schedule`, `lasts`, `repeats`,
      `regimes`, `mean_stay` and `noise`.

    **Entries**

    - A keyword has a `name` and, unless there is a query log, a `rate`. The rate is one number, or
      a list with one for each period.
    - A client has a `name`, and a `budget`, a `requirement` or both. Its optional `bid` is the
      default for its ads.
    - An ad has a `keyword`, a `client` and a `ctr`. The `ctr` is a number or a list, starting at
      the top page slot, and the ad is never shown in the remaining page slots. Optional keys are
      `bid`, `estimated_ctr`, `value` (3) and `estimated_value` (3).

    **Keys that an import records**

    These keys describe the source data for `describe_scenario`, and are kept in
    `scenario.provenance`. They change neither the simulation nor the fingerprint.

    - `currency` (2) is a currency code or sign.
    - `cycles_per_day` (2) is 1 if a cycle is a day. If you edit `cycle_length`, correct this key
      and `logged_spend` too.
    - `assumed` (2) lists what the data did not give, out of `days`, `cycle_length`, `slots`, `ctr`,
      `query_rates` and `cost_per_click`, which is then taken to equal the bid.
    - `unlisted_spend` (3) is the spend per cycle that the data's totals assign to no client.
    - `outcome` (3) is `conversions` or `sales`, whichever the values count. With this key, a market
      with values still defaults to `AdAllocation-v0`. Delete it, or pass `--env AdValue-v0`, to
      optimise value.
    - A client's `logged_spend` (2) and `logged_impressions` (3) are its means per cycle, and
      `logged_cycles` (3) is the number of cycles for which it ran.
    - A client's `assumed_budget` (2) is the budget that the import assumed. A `budget` that differs
      from it counts as given.
    - A client's `assumed_bids` (2) is the number of its ads that had neither a bid nor a cost.
    - A client's `limited_by_budget` (4) is 1 if the platform reported that its budget limits it.
    - An ad's `logged_share` (3) gives, for each page slot, the fraction of its keyword's queries
      that showed it there. After you edit rates or bids, the market may no longer match these.
    - An ad's `total_clicks`, `total_conversions` and `total_sales` (3) are its sums over all the
      data, which determine how precisely its rates are known.

    **Tables in CSV files**

    Each of `keywords`, `clients`, `ads` and `query_log` may instead be the path of a CSV file,
    relative to the TOML file. Its columns are the keys above, and a list is spread over numbered
    columns such as `ctr_1` and `ctr_2`. A query log has the column `keyword`, and may have a
    `time_slot` column, which is ignored.

    The file may come from a spreadsheet. Names are matched regardless of padding and case, and a
    row of totals is skipped. An unknown column causes a warning, or an error if it looks like a
    misspelt key. A column from version 3 or 4 is read only if `format_version` is high enough.

    Args:
        name_or_path: The name of a built-in market, the path of a scenario file, or a dict with a
            file's content. A `Scenario` is returned unchanged.

    Returns:
        The market.

    Raises:
        InputError: If there is no such market, or the file is invalid.
    """
    if isinstance(name_or_path, Scenario):
        return name_or_path
    if isinstance(name_or_path, dict):
        from ads_gym.scenario.files import from_content

        return from_content(name_or_path, Path("scenario"))
    if not isinstance(name_or_path, str | os.PathLike):
        raise InputError(
            f"scenario must be a Scenario, a built-in's name or a path, got {brief(name_or_path)}"
        )
    if name_or_path in BUILT_IN:
        return BUILT_IN[str(name_or_path)]()
    path = Path(name_or_path).expanduser()
    if not path.is_file():
        raise InputError(
            f"scenario {os.fspath(name_or_path)!r} is neither a file nor a built-in "
            f"({', '.join(BUILT_IN)}){suggestion(name_or_path, BUILT_IN)}"
        )
    # Imported here because the file readers' libraries are slow to load.
    from ads_gym.scenario.files import read_scenario

    return read_scenario(path)
