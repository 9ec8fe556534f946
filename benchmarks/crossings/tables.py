"""A history of prices, written to a file as a row says, and the scenarios that it means."""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.crossings.truth import Truth

#: A row's choices: the label of each parameter's value.
Row = Mapping[str, str]

BENCHMARK, HORIZON, MARKER = "INDEX", 3, 777.0

#: The shares that a market is read with.
_SHARES = {"A": 100, "B": 250, "C": 40, "D": 900, "A2": 100, "E": 20}

#: Profits in money are those of so much in each asset.
POSITION = 5e4


def arranged(table: pd.DataFrame, row: Row) -> pd.DataFrame:
    """Return a table of the assets A to E, with those that the row has, in its order."""
    names = ["A", "B", "C", "D"]
    if "split" in row:
        table = table.assign(A2=table["A"])
        names.append("A2")
    if "unheld" in row:
        names.append("E")
    return table[names[::-1] if "reorder" in row else names]


def daily_returns(row: Row) -> pd.DataFrame:
    """Return the daily returns of the row's assets, and of a benchmark."""
    runs_every_gate = row.get("backend", "ideal") != "ideal"
    count = 17 if runs_every_gate else 200
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(5, (count, 6)) + rng.standard_normal((count, 1))
    shocks -= shocks.mean(axis=0)
    values = shocks * [0.007, 0.011, 0.009, 0.014, 0.012, 0.006]
    values += [0.0016, 0.0028, 0.0020, 0.0036, 0.0012, 0.0005]
    if row["market"] == "ticks":  # So few kinds of day that any portfolio's losses tie at VaR.
        days = values[:8] - values[:8].mean(axis=0) + values.mean(axis=0)
        values = np.round(days * 3000)[rng.permutation(count) % 8] / 3000
    if "other data" in row:
        values[count // 2 + 1, :2] -= 0.08
    dates = pd.bdate_range("2021-01-01", periods=count, name="Date")
    table = pd.DataFrame(values, dates, [*"ABCDE", BENCHMARK])
    return arranged(table, row).assign(**{BENCHMARK: table[BENCHMARK]})


def history(row: Row, folder: Path) -> tuple[Truth, Path, dict[str, Any]]:
    """Return what a row's table means, its file, and the arguments that read it."""
    kind, daily = row["market"], daily_returns(row)
    assets = daily.columns.drop(BENCHMARK)
    is_money = kind in ("pnl", "losses")
    prices = None
    if is_money:
        daily = daily * POSITION
        numbers = daily if kind == "pnl" else -daily
    elif kind in ("returns", "ticks", "percent", "log"):
        numbers = {"percent": 100 * daily, "log": np.log1p(daily)}.get(kind, daily)
    else:
        numbers = prices = (1 + daily).cumprod() * (1 + daily.std() * 5000)
        daily = daily.iloc[1:]
    written = {"ticks": "returns"}.get(kind, kind)
    options: dict[str, Any] = {} if prices is not None else {"input": written}
    path = _write(numbers[assets], row, folder, options)

    rows = _chosen_rows(daily, row, is_money, options)
    last_prices = None if prices is None else prices.loc[rows.index[-1], assets]
    if "row_order" in row:
        rows = rows.reset_index(drop=True)
    overlaps = "horizon" in row and "overlap" not in row
    truth = Truth(
        rows[assets],
        np.full(len(rows), 1 / len(rows)),
        is_positions=is_money,
        is_profits=is_money,
        prices=last_prices,
        benchmark=rows[BENCHMARK],
        gap=HORIZON - 1 if overlaps else 0,
    )
    if "shares" in row:
        options["shares"] = {name: _SHARES[name] for name in assets}
        worth = pd.Series(options["shares"]) * (1.0 if last_prices is None else last_prices)
        truth = replace(truth, returns=truth.returns * worth, worth=worth, is_positions=True)
    return truth, path, options


def _chosen_rows(
    daily: pd.DataFrame, row: Row, is_money: bool, options: dict[str, Any]
) -> pd.DataFrame:
    """Return the scenarios that a row asks for, and add the arguments that ask to ``options``."""
    margin = len(daily) // 12
    if "missing" in row:
        daily = daily.iloc[1:]
    if "start" in row:
        daily = daily.iloc[margin:]
        options["start"] = f"{daily.index[0]:%Y-%m-%d}"
    if "end" in row:
        daily = daily.iloc[:-margin]
        options["end"] = f"{daily.index[-1]:%Y-%m-%d}"
    if "horizon" in row:
        options["horizon"] = HORIZON
        summed = (daily if is_money else np.log1p(daily)).rolling(HORIZON)
        daily = summed.apply(np.sum, raw=True).dropna()
        daily = daily if is_money else np.expm1(daily)
    if "overlap" in row:
        options["overlap"] = False
        daily = daily.iloc[::-HORIZON].iloc[::-1]
    if "last" in row:
        options["last"] = len(daily) * 5 // 6
        daily = daily.tail(options["last"])
    return daily


def _write(numbers: pd.DataFrame, row: Row, folder: Path, options: dict[str, Any]) -> Path:
    """Write a table in the row's dialect, and add the arguments that read it to ``options``."""
    table = numbers.copy()
    if "assets" in row or "held" in row:
        table["Z"] = table["B"].mask(np.arange(len(table)) == 2 * len(table) // 3)
        options |= {name: list(numbers.columns) for name in {"assets", "held"} & row.keys()}
    if "missing" in row:
        options["missing"] = MARKER
        table.loc[table.index[0], "A"] = MARKER
    if "abs_prices" in row:
        options["abs_prices"] = True
        table.loc[table.index[5::7], "B"] *= -1
    if "column" in row:
        options["column"] = "Open"
        table = table.reset_index().melt("Date", var_name="Ticker", value_name="Open").dropna()
        table["Close"] = table["Open"] * np.resize([1.0, 1.05], len(table))
    else:
        table = table.reset_index()

    dates = table["Date"].dt
    form = "%Y-%m-%d"
    if "date_order" in row:
        options["date_order"], form = "dmy", "%d/%m/%y"
    if "date_column" in row:
        options["date_column"] = "Date"
        table.insert(0, "Settled", (table["Date"] + pd.Timedelta(days=14)).dt.strftime(form))
    table["Date"] = dates.strftime(form)
    if "row_order" in row:
        options["row_order"] = "newest-first"
        table = table.drop(columns="Date").iloc[::-1]
    tables = [table]
    if "table" in row:
        options["table"] = 2
        other = table.copy()
        other[table.select_dtypes("number").columns] **= 3
        tables.insert(0, other)
    return write_file(tables, row, folder, options)


def write_file(tables: list[pd.DataFrame], row: Row, folder: Path, options: dict[str, Any]) -> Path:
    """Write some tables one below the other, in the row's kind of file; likewise."""
    mark = "," if "decimal" in row else "."
    if "decimal" in row:
        options["decimal"] = mark
    if "encoding" in row:
        options["encoding"] = "utf-16"
    if "sheet" in row:
        options["sheet"], name, buffer = "Data", "market.xlsx", BytesIO()
        with pd.ExcelWriter(buffer) as writer:
            tables[0].head(9).to_excel(writer, sheet_name="Draft", index=False)
            for number, table in enumerate(tables):
                first = number * (len(table) + 3)
                table.to_excel(writer, sheet_name="Data", index=False, startrow=first)
        content = buffer.getvalue()
    else:
        separator = ";" if mark == "," else ","
        texts = [table.to_csv(index=False, sep=separator, decimal=mark) for table in tables]
        name, content = "market.csv", "\n\n".join(texts).encode(options.get("encoding", "utf-8"))
    if "member" not in row:
        (folder / name).write_bytes(content)
        return folder / name
    options["member"] = name
    with zipfile.ZipFile(folder / "market.zip", "w") as archive:
        archive.writestr("draft.csv", "A,B\n1,2\n2,3\n")
        archive.writestr(name, content)
    return folder / "market.zip"


def weighted_scenarios(row: Row, folder: Path) -> tuple[Truth, Path, dict[str, Any]]:
    """Return likewise a table of scenarios with probabilities, and in no order."""
    table = daily_returns(row).reset_index(drop=True)
    masses = np.resize([1.0, 2.0, 4.0, 1.0], len(table))
    table["probability"] = masses / masses.sum()
    if "reorder" in row:
        table = table.iloc[::-1].reset_index(drop=True)
    options: dict[str, Any] = {"input": "returns"}
    path = write_file([table.drop(columns=BENCHMARK)], row, folder, options)
    returns = table.drop(columns=[BENCHMARK, "probability"])
    return (
        Truth(returns, table["probability"].to_numpy(), benchmark=table[BENCHMARK]),
        path,
        options,
    )


def period_losses(row: Row, folder: Path) -> tuple[Truth, Path, dict[str, Any]]:
    """Return likewise an insurer's table, which has no row for a period without a loss."""
    losses = daily_returns(row).drop(columns=BENCHMARK).abs() * POSITION
    losses.index = pd.RangeIndex(1, len(losses) + 1, name="Period")
    losses.iloc[1::3] = 0.0
    options: dict[str, Any] = {"input": "losses", "periods": len(losses)}
    options["assets"] = list(losses.columns)
    events = losses[losses.any(axis=1)].assign(EventId=1).reset_index()
    path = write_file([events.iloc[::-1] if "reorder" in row else events], row, folder, options)
    probabilities = np.full(len(losses), 1 / len(losses))
    return Truth(-losses, probabilities, is_positions=True, is_profits=True, gap=0), path, options
