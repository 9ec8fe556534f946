"""Vendors' layouts, marks and containers, and what risk desks bring."""

import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.reading import sources
from qcvar_qiskit.reading.weights import parse_weights

pytestmark = pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")

EXPORTS = Path(__file__).parent / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
RNG = np.random.default_rng(3)
DAYS = pd.bdate_range("2021-03-01", periods=600, name="Date")
PRICES = pd.DataFrame(
    (np.exp(RNG.normal(0, 0.015, (600, 3)).cumsum(axis=0)) * [50, 80, 20]).round(2), DAYS, [*"XYZ"]
)
RETURNS = PRICES.pct_change()[1:]
VOLUME = RNG.integers(5000, 12_000, 600)


def read(text, **options):
    return qcvar.load_scenarios(io.StringIO(text), **options)


def bars():
    close, rng = PRICES["X"], np.random.default_rng(4)
    start = (close.shift().bfill() * rng.normal(1, 0.004, 600)).round(2)
    edges = np.maximum(start, close) + rng.uniform(0, 0.3, 600), np.minimum(start, close) - 0.1
    return pd.DataFrame(
        {"o": start, "h": edges[0].round(2), "l": edges[1].round(2), "c": close, "v": VOLUME}
    )


@pytest.mark.parametrize("name", EXPECTED)
def test_export(name, as_json, monkeypatch):
    monkeypatch.chdir(EXPORTS)
    case = EXPECTED[name]
    flags = [*case["flags"], *["--table", "1"] * ("many" in name), "--alpha", 0.9]
    found = as_json("risk", *case.get("files", [name]), *flags, "--estimator", "exact")
    assert (found["scenarios"], found["assets"]) == (case["scenarios"], case["assets"])
    assert found["cvar"]["value"] == pytest.approx(case["cvar"], rel=1e-9)
    assert not any("100%" in text for text in found["notes"])


@pytest.mark.parametrize("order", ["ohlcv", "ochlv", "vclho"])
@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("rows", [slice(40), slice(None), slice(None, None, -1)])
def test_bars_are_known_by_their_values(order, header, rows):
    names = ["kolom " + letter for letter in "pqrsu"] if header else False
    market = read(bars()[[*order]][rows].to_csv(header=names))
    np.testing.assert_allclose(market.returns[:, 0], RETURNS["X"][: market.scenario_count])
    assert market.assets == ("asset",)


def test_bars_with_an_adjusted_close_in_no_known_language():
    table = bars().assign(k=lambda t: t.c * np.where(np.arange(600) < 300, 0.9, 1))
    np.testing.assert_allclose(read(table.to_csv()).returns[:, 0], RETURNS["X"])  # k has the jump.
    np.testing.assert_allclose(
        read(table.to_csv(), column="k").returns[:, 0], table.k.pct_change()[1:]
    )


@pytest.mark.parametrize(
    "extra",
    [
        {"X Volume": VOLUME},
        {"MarketCap": PRICES["X"] * 1e7},
        {"number_of_trades": VOLUME // 10},
        {"X(MV)": PRICES["X"] * 312.5},
        {"PERMCO": 70001},
        {"seq": np.arange(4000, 4600)},
        {"stamp": DAYS.as_unit("s").asi8 + 57600},
        {"settles": (DAYS + pd.Timedelta(days=2)).strftime("%Y%m%d")},
    ],
)
def test_what_is_no_asset_is_left_out(extra):
    np.testing.assert_allclose(read(PRICES.assign(**extra).to_csv()).to_frame(), RETURNS)


@pytest.mark.parametrize(
    "column",
    [
        VOLUME,
        VOLUME * PRICES["X"],
        VOLUME // 10 + 3000,
        PRICES["X"] * 1e7,
        PRICES["X"] * 312.5,
        70001,
    ],
)
def test_what_may_be_no_asset_asks(column):
    text = PRICES.assign(Q=column).to_csv()
    with pytest.raises(ValueError, match=r"column Q looks like.*--assets"):
        read(text, input="prices")
    assert read(text, assets="X,Q", input="prices").assets == ("X", "Q")


def test_a_few_rows_of_volume_ask_and_a_few_typed_prices_do_not():
    with pytest.raises(ValueError, match="column Q looks like"):
        read(PRICES[:4].assign(Q=[74774, 77984, 74228, 66391]).to_csv())
    assert read(PRICES[:4].assign(Q=[100, 110, 99, 108]).to_csv()).assets == (*"XYZQ",)
    assert (
        read(PRICES.assign(Q=(PRICES["X"][::-1].to_numpy() * 500).round()).to_csv()).assets[3]
        == "Q"
    )


def test_tickers_that_sound_like_fields_are_assets():
    for names in (
        ["LOW", "Small Cap", "VOL"],
        ["OPEN", "DAY", "ID"],
        ["LOG", "A", "C"],
        ["Stock", "Bond", "Asset"],
        ["MO", "DD", "Market Cap Weighted"],
    ):
        assert read(PRICES.set_axis(names, axis=1).to_csv()).assets == tuple(names)


@pytest.mark.parametrize("name", ["X1", "when", ""])
@pytest.mark.parametrize(
    "spell",
    [
        *(lambda days, unit=unit: days.as_unit(unit).asi8 for unit in ("s", "ms", "us", "ns")),
        lambda days: days.strftime("%Y%m%d"),
        lambda days: days.strftime("%Y%m%d%H%M"),
        lambda days: (days - pd.Timestamp("1899-12-30")).days,
    ],
)
def test_dates_as_numbers(name, spell):
    for rows in (slice(30), slice(None, None, -1)):
        found = read(PRICES.set_axis(spell(DAYS))[rows].to_csv(index_label=name)).to_frame()
        assert [*found.index] == [*RETURNS.index[: len(found)]]
        np.testing.assert_allclose(found, RETURNS[: len(found)])


@pytest.mark.parametrize("form", ["%H:%M", "%I:%M:%S %p", "%H%M%S"])
@pytest.mark.parametrize("day", ["%Y%m%d", "%d %b %Y"])
def test_date_and_time_in_two_columns(form, day):
    times = pd.date_range("2024-01-02 09:30", periods=600, freq="37min")
    table = PRICES.set_axis(pd.MultiIndex.from_arrays([times.strftime(day), times.strftime(form)]))
    found = read(table[::-1].to_csv(index_label=["Date", "Time"]))
    assert [*found.index] == [*times[1:]]
    np.testing.assert_allclose(found.returns, RETURNS)


@pytest.mark.parametrize("titled", [False, True])
@pytest.mark.parametrize("count", [40, 600])
def test_each_security_is_joined_by_its_own_dates(titled, count):
    series = [PRICES["X"][5:count].drop(DAYS[20]), PRICES["Y"][:count][::-1]]
    text = pd.concat([s.reset_index() for s in series], axis=1).to_csv(index=False)
    if titled:
        text = "X,,Y,\nDate,PX_LAST,Date,PX_LAST\n" + text.partition("\n")[2]
    expected = pd.concat(series, axis=1, sort=True).pct_change(fill_method=None).dropna()
    np.testing.assert_allclose(read(text).to_frame()[["X", "Y"]], expected)
    np.testing.assert_allclose(read(text, assets="Y").returns[:, 0], RETURNS["Y"][: count - 1])


@pytest.mark.parametrize("mark", ["-99.99", "-999", "-66.0", "B", ".C", "-99.990"])
def test_marks_are_gaps_in_a_cell_a_row_and_a_column(mark):
    table = RETURNS.astype(str)
    table.iloc[0], table.iloc[300, 1] = mark, mark
    np.testing.assert_allclose(read(table.to_csv()).returns, RETURNS.drop(RETURNS.index[[0, 300]]))
    if mark[0] == "-":
        with pytest.raises(ValueError, match=r"Z has no values.*--assets"):
            read(RETURNS.assign(Z=mark).to_csv())
    assert read(RETURNS.assign(Z=mark).to_csv(), held=["X"]).assets == ("X", "Y")


def test_negative_prices():
    signed = PRICES * np.where(PRICES % 1 < 0.5, -1, 1)
    long = signed.set_axis([1, 2, 3], axis=1).stack().rename_axis(["date", "PERMNO"]).rename("PRC")
    np.testing.assert_allclose(read(long.to_csv()).returns, RETURNS)
    with pytest.raises(ValueError, match="--abs-prices"):
        read(signed.to_csv(), input="prices")
    np.testing.assert_allclose(read(signed.to_csv(), abs_prices=True).returns, RETURNS)


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("between", ["\n", "\nThe later years\n", "Second fund\n"])
def test_tables_are_never_joined(dated, between):
    text = RETURNS[:300].to_csv(index=dated) + between + RETURNS[300:].to_csv(index=dated)
    with pytest.raises(ValueError, match=r"2 table.*--table"):
        read(text)
    np.testing.assert_allclose(read(text, table=1).returns, RETURNS[:300])
    np.testing.assert_allclose(read(text, table=2).returns, RETURNS[300:])


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return io.BytesIO(buffer.getvalue())


def test_containers(monkeypatch):
    text = PRICES.to_csv()
    np.testing.assert_allclose(qcvar.load_scenarios(zipped(a=text, README="1")).returns, RETURNS)
    with pytest.raises(ValueError, match="--member: a, b"):
        qcvar.load_scenarios(zipped(a=text, b="1"))
    assert qcvar.load_scenarios(zipped(a="1", b=text), member="b").scenario_count == 599
    old, plain = (qcvar.load_scenarios(EXPORTS / f"plain_prices.{kind}") for kind in ("xls", "csv"))
    pd.testing.assert_frame_equal(old.to_frame(), plain.to_frame())
    for damaged in (
        zipped(a=text).read()[:500],
        b"\xd0\xcf\x11\xe0" * 200,
        gzip.compress(b"1")[:12],
    ):
        with pytest.raises(qcvar.InputError):
            qcvar.load_scenarios(io.BytesIO(damaged))
    monkeypatch.setattr(sources, "MOST_BYTES", 10_000)
    with pytest.raises(ValueError, match="10,000 bytes"):
        qcvar.load_scenarios(zipped(a=text))


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("write", [pd.Series.to_csv, pd.Series.to_json, repr])
def test_weights_as_pandas_writes_them(write, count, tmp_path):
    weights, file = pd.Series([0.5, 0.3, 0.2][:count], [*"XYZ"][:count]), tmp_path / "w"
    for series in (weights, weights.rename("w"), weights.rename_axis("Ticker")):
        file.write_text(write(series))
        assert parse_weights(str(file)).to_dict() == weights.to_dict()
    file.write_text(write(weights.reset_index(drop=True)))
    assert parse_weights(str(file)) == weights.tolist()


@pytest.mark.parametrize("weights", ["X=0.6,Y=0.4", "X=0.6,Y=0.4,Z=0", "0.6,0.4,0"])
def test_only_what_is_held_limits_the_history(weights, as_json, tmp_path):
    PRICES.assign(Z=PRICES["Z"][400:]).to_csv(file := tmp_path / "ragged.csv")
    found = as_json("risk", file, "--weights", weights, "--estimator", "exact")
    exact = qcvar.estimate_risk(qcvar.Scenarios(RETURNS), [0.6, 0.4, 0], estimator="exact")
    assert (found["scenarios"], found["cvar"]["value"]) == (599, pytest.approx(exact.cvar.value))
    unaware = qcvar.estimate_risk(qcvar.load_scenarios(file), [0.6, 0.4, 0], estimator="exact")
    assert "held=" in unaware.notes[0]


def test_log_returns_need_their_flag():
    text = np.log1p(RETURNS).add_prefix("logret_").to_csv()
    with pytest.raises(ValueError, match="--input log"):
        read(text)
    np.testing.assert_allclose(read(text, input="log").returns, RETURNS, atol=1e-15)


def test_shares_and_profits_are_in_money(tmp_path):
    profits = RETURNS[["X", "Z"]] * PRICES.iloc[-1][["X", "Z"]] * [100, -50]
    truth = np.sort(-profits.sum(axis=1)[-500:])[-25:].mean()
    markets = [
        read(PRICES.to_csv(), shares={"X": 100, "Z": -50}, last=500),
        read(profits.to_csv(), input="pnl", last=500),
    ]
    markets[0].save(tmp_path / "m.json")
    for market in [*markets, qcvar.load_result(tmp_path / "m.json")]:
        risk = qcvar.estimate_risk(market, seed=1)
        assert risk.cvar.value == pytest.approx(truth, rel=0.005) and not risk.notes
    qcvar.FactorModel.fit(markets[0], 1).save(tmp_path / "f.json")
    fitted = qcvar.estimate_risk(qcvar.load_result(tmp_path / "f.json"), estimator="exact")
    assert fitted.cvar.value == pytest.approx(truth, rel=0.15)


@pytest.mark.parametrize("count", [30, 599])
def test_a_total_of_profits_is_not_counted_twice(count):
    profits = (1e4 * RETURNS[:count]).round()
    table = profits.assign(Book=(1e4 * RETURNS).sum(axis=1).round())
    with pytest.warns(qcvar.QcvarWarning, match="Left out.*Book"):
        np.testing.assert_allclose(read(table.to_csv(), input="pnl").returns, profits)
    assert read(table.to_csv(), input="pnl", assets="Book").assets == ("Book",)
    with pytest.warns(qcvar.QcvarWarning, match="'Desk total' is held"):
        read(profits.assign(**{"Desk total": profits.X + profits.Y}).to_csv(), input="pnl")


@pytest.mark.parametrize("count", [60, 599])
def test_thousands_points_in_whole_money_ask(count):
    profits = (1e5 * RETURNS[:count]).round()
    text = profits.map(lambda x: f"{int(x):,}".replace(",", ".")).to_csv(sep=";")
    with pytest.raises(ValueError, match=r"thousands point.*--decimal"):
        read(text, input="pnl")
    np.testing.assert_allclose(read(text, input="pnl", decimal=",").returns, profits)


@pytest.mark.parametrize(
    ("table", "kind", "warning"),
    [
        (RETURNS.add_suffix(" (%)"), None, "speaks of a unit"),
        (RETURNS.add_suffix(" P&L"), None, "speaks of a unit"),
        (RETURNS.add_suffix(" 4.5%"), None, None),
        (PRICES, "percent", "running totals"),
        (1e4 * RETURNS.cumsum(), "pnl", "running totals"),
        (1e4 * RETURNS.rolling(10).sum().dropna(), "pnl", None),
        (RETURNS[["X"]].sort_values("X").reset_index(drop=True), "returns", None),
    ],
)
def test_numbers_that_seem_of_another_kind_get_a_warning(table, kind, warning, recwarn):
    read(table.to_csv(), input=kind)
    assert [warning in str(each.message) for each in recwarn] == [True] * bool(warning)


@pytest.mark.parametrize("codes", [[10107, 14593, 11850], ["X.O", "Y.N", "Z.L"]])
@pytest.mark.parametrize("by", ["Date", "key"])
def test_a_long_table_names_its_assets_by_what_tells_them_apart(codes, by):
    long = (
        PRICES.set_axis(codes, axis=1)
        .reset_index()
        .melt("Date", var_name="key", value_name="Close")
    )
    long.insert(0, "Currency", "USD")
    found = read(long.sort_values(by, kind="stable").to_csv(index=False)).to_frame()
    np.testing.assert_allclose(found[[*map(str, codes)]], RETURNS)


def test_a_horizon_compounds_returns_and_sums_profits():
    text, expected = PRICES.to_csv(), PRICES.pct_change(10).dropna()
    with pytest.warns(qcvar.QcvarWarning, match="overlap"):
        np.testing.assert_allclose(read(text, horizon=10).returns, expected, atol=1e-14)
    apart = read(text, horizon=10, overlap=False)
    np.testing.assert_allclose(apart.returns, expected[::-10][::-1], atol=1e-14)
    assert "non-overlapping" in apart.describe() and apart.horizon == "10 days"
    money = read((1e4 * RETURNS).to_csv(), input="pnl", horizon=5)
    np.testing.assert_allclose(money.returns, 1e4 * RETURNS.rolling(5).sum().dropna(), atol=1e-8)


@pytest.mark.parametrize("fault", ["oops", "inf", "0", "1,2", "1_0"])
def test_every_cell_of_a_large_file_is_checked(fault):
    lines = PRICES.to_csv().splitlines()
    lines[350] = lines[350].rpartition(",")[0] + "," + fault
    with pytest.raises(ValueError, match="row 351"):
        read("\n".join(lines))


def test_a_blank_row_among_few_is_a_gap_and_double_spacing_is_none():
    assert read("A\n50\n51\n\n49\n").returns.tolist() == [[pytest.approx(0.02)]]
    assert read("A\n\n50\n\n51\n\n49\n").scenario_count == 2


def test_one_zero_byte_does_not_make_a_file_utf_16():
    assert read("# saved\0\n" + PRICES.to_csv()).scenario_count == 599


@pytest.mark.parametrize("row", ['X,"1,500"', "X;1,500", "X\t-1,500"])
def test_a_comma_in_a_number_of_shares_is_not_taken_as_decimal(row, tmp_path):
    (file := tmp_path / "shares.csv").write_text(row)
    with pytest.raises(ValueError, match="thousands comma"):
        parse_weights(str(file), "shares")
    file.write_text("X,500\nFund 2,250\n")
    assert parse_weights(str(file), "shares").to_dict() == {"X": 500, "Fund 2": 250}


def test_a_round_number_of_shares_is_no_asset():
    table = pd.DataFrame({"Close": PRICES["X"], "Cap": PRICES["X"] * 1e7, "Shares": 10**7})
    assert np.allclose(np.ravel(read(table.to_csv()).returns), RETURNS["X"])
