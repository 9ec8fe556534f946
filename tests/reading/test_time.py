"""However a file tells the time, it is no asset, and the rows come out oldest first."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar

pytestmark = pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")

COUNT = 480  # Enough for the columns to be read in bulk.
MOVES = np.random.default_rng(5).normal(0, 0.015, (COUNT, 3))
PRICES = pd.DataFrame((np.exp(MOVES.cumsum(axis=0)) * [50, 80, 20]).round(2), columns=[*"XYZ"])
RETURNS = PRICES.pct_change()[1:]
DAYS = pd.bdate_range("2021-03-01", periods=COUNT)
WEEKS = pd.date_range("2010-01-04", periods=COUNT, freq="W-MON")
MONTHS = pd.date_range("1962-01-01", periods=COUNT, freq="MS")
QUARTERS = pd.period_range("1900Q1", periods=COUNT, freq="Q")
MINUTES = pd.date_range("2024-01-02 09:30", periods=COUNT, freq="37min")
FRENCH = ["janv.", "févr.", "mars", "avr.", "mai", "juin"]
FRENCH += ["juil.", "août", "sept.", "oct.", "nov.", "déc."]
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]


def read(table, **options):
    return qcvar.load_scenarios(io.StringIO(table.to_csv(index=False)), **options)


def beside(table=PRICES, **columns):
    return pd.concat([pd.DataFrame(columns), table], axis=1)


def assert_reads_as(times, table):
    for rows in (slice(30), slice(None), slice(None, None, -1)):
        found = read(table[rows]).to_frame()
        assert len(found) == len(table[rows]) - 1
        assert [*found.index] == [*times[1 : len(found) + 1]]
        np.testing.assert_allclose(found, RETURNS[: len(found)])


SPELLINGS = [
    *((QUARTERS.start_time, QUARTERS.strftime(f)) for f in ("%YQ%q", "%Y-Q%q", "Q%q %Y", "%qQ%Y")),
    *((MONTHS, MONTHS.strftime(f)) for f in ("%YM%m", "%m/%Y", "%Y/%m", "%Y:%m", "%b %Y")),
    *((DAYS, DAYS.strftime(f)) for f in ("%a %d/%m/%Y", "%A, %d %B %Y", "%d%b%Y")),
    *(
        (MINUTES, MINUTES.strftime(f))
        for f in ("%Y%m%d  %H:%M:%S", "%Y%m%dT%H%M%SZ", "%Y-%m-%d %H:%M EST")
    ),
    (WEEKS, WEEKS.strftime("%G-W%V")),
    (WEEKS, WEEKS.to_period("W-MON").astype(str)),
    (DAYS, [f"{day.day} {FRENCH[day.month - 1]} {day.year}" for day in DAYS]),
    (DAYS, [f"{day.day}. {GERMAN[day.month - 1]} {day.year}" for day in DAYS]),
    (DAYS, [day.toordinal() + 366 for day in DAYS]),
    (DAYS, DAYS.to_julian_date()),
]


@pytest.mark.parametrize(("times", "cells"), SPELLINGS, ids=[str(s[1][0]) for s in SPELLINGS])
def test_spellings(times, cells):
    assert_reads_as(times, beside(X1=cells))


@pytest.mark.parametrize("form", ["%b-%y", "%d-%b-%y", "%m/%d/%y"])
def test_short_years_stay_in_one_run(form):
    found = read(beside(Date=MONTHS.strftime(form))[::-1], date_order="mdy").to_frame()
    assert [*found.index] == [*MONTHS[1:]]
    np.testing.assert_allclose(found, RETURNS)


@pytest.mark.parametrize(
    ("times", "columns"),
    [
        (DAYS, {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day}),
        (DAYS, {"Tag": DAYS.day, "Monat": DAYS.month, "Jahr": DAYS.year}),
        (DAYS, {"yr": DAYS.year, "mon": DAYS.strftime("%b"), "dd": DAYS.day}),
        (DAYS, {"Month": DAYS.strftime("%Y-%m"), "Date": DAYS, "Weekday": DAYS.day_of_week}),
        (MONTHS, {"YYYY": MONTHS.year, "MM": MONTHS.month}),
        (QUARTERS.start_time, {"Year": QUARTERS.year, "Quarter": QUARTERS.strftime("Q%q")}),
        (MINUTES, {"Date": MINUTES.date, "Hour": MINUTES.hour, "Minute": MINUTES.minute}),
        (MINUTES, {n: getattr(MINUTES, n) for n in ("year", "month", "day", "hour", "minute")}),
    ],
)
def test_a_date_in_several_columns(times, columns):
    assert_reads_as(times, beside(**columns))


def test_a_long_table_with_a_date_in_three_columns():
    table = beside(Year=DAYS.year, Month=DAYS.month, Day=DAYS.day)
    long = table.melt(["Year", "Month", "Day"], var_name="Ticker", value_name="Close")
    np.testing.assert_allclose(read(long).returns, RETURNS)
    table.loc[300, "Day"] = 32
    with pytest.raises(qcvar.InputError, match=r"row 302.*not a date"):
        read(table)


@pytest.mark.parametrize(
    "column",
    [
        {"Date": DAYS.strftime("%y%m%d")},
        {"Date": DAYS.strftime("%d%m%Y")},
        {"Date": MONTHS.year + MONTHS.month / 100},
        {"X1": np.round(MONTHS.year + (MONTHS.month - 0.5) / 12, 3)},
        {"Time": pd.date_range("2024-01-02 09:30", periods=COUNT, freq="min").strftime("%H:%M")},
        {"Year": DAYS.year},
        {"t": np.arange(COUNT) / 252},
    ],
)
def test_other_times_are_no_assets_and_never_read_backwards(column):
    table = beside(**column)
    np.testing.assert_allclose(read(table).returns, RETURNS)
    with pytest.raises(qcvar.InputError, match="--row-order"):
        read(table[::-1])
    np.testing.assert_allclose(read(table[::-1], row_order="newest-first").returns, RETURNS)


def test_days_without_a_year_are_not_taken_for_years():
    table = beside(Date=DAYS.strftime("%b-%d"))[:150]
    np.testing.assert_allclose(read(table).returns, RETURNS[:149])


def test_lesser_doubts_about_the_order_are_warnings(as_json, tmp_path):
    returns = beside(RETURNS.reset_index(drop=True), Date=DAYS[1:].strftime("%y%m%d"))[::-1]
    for table in (returns, beside(row=range(COUNT))[::-1]):
        with pytest.warns(qcvar.QcvarWarning, match="backwards.*--row-order"):
            read(table)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read(beside(row=range(COUNT)))
    returns.to_csv(file := tmp_path / "r.csv", index=False)
    flags = "--row-order", "newest-first", "--last", 100, "--estimator", "exact"
    truth = np.sort(-RETURNS[-100:].mean(axis=1))[-5:].mean()
    assert as_json("risk", file, *flags)["cvar"]["value"] == pytest.approx(truth)


@pytest.mark.parametrize("times", [DAYS, DAYS.strftime("%Y%m%d"), range(1701, 1701 + COUNT)])
def test_dates_across_the_page(times):
    table = RETURNS.set_axis(times[1:])[::-1].T.reset_index(names="Ticker")
    market = read(table)
    assert market.assets == ("X", "Y", "Z")
    np.testing.assert_allclose(market.returns, RETURNS)


def test_a_calendar_of_months_is_one_series():
    series = RETURNS["X"][:46].to_numpy()
    cells = np.append(series, [np.nan] * 2).reshape(4, 12)
    table = beside(pd.DataFrame(cells, columns=MONTHS[:12].strftime("%b")), Year=range(2020, 2024))
    market = read(table.assign(YTD=0.1)[::-1])
    np.testing.assert_allclose(market.returns[:, 0], series)
    assert read(table, assets="Jan,Feb").assets == ("Jan", "Feb")


@pytest.mark.parametrize(
    "names", [["Mar 24", "Jun 24", "Sep 24"], ["2024-03", "2024-06", "2024-09"]]
)
def test_contracts_named_by_their_month_are_assets(names):
    for table in (
        PRICES.set_axis(names, axis=1),
        beside(PRICES.set_axis(names, axis=1), Date=DAYS),
    ):
        assert read(table).assets == tuple(names)
