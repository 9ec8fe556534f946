"""Holdings, losses and splits as users have them."""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar

DESKS = Path(__file__).parent / "desks"
EXPECTED = json.loads((DESKS / "expected.json").read_text())

RNG = np.random.default_rng(3)
DAYS = pd.bdate_range("2023-01-02", periods=700, name="Date")
PRICES = pd.DataFrame(
    50 * np.exp(RNG.normal(0, 0.012, (700, 2)).cumsum(0)), DAYS, ["X", "Y"]
).round(4)
RETURNS = PRICES.pct_change().dropna()
BEFORE = np.arange(700) < 400

pytestmark = pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")


def read(text, **options):
    return qcvar.load_scenarios(io.StringIO(text), **options)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_desks_file(name, as_json, monkeypatch):
    case = EXPECTED[name]
    monkeypatch.chdir(DESKS)
    found = as_json("risk", *case["args"], "--alpha", case["alpha"], "--estimator", "exact")
    if "may_warn" in case:
        assert case["may_warn"] in " ".join(found["notes"])
    else:
        assert found["cvar"]["value"] == pytest.approx(case["cvar"], rel=case["tolerance"])


FUND = """Tree Fund
Holdings as of,"Jun 18, 2024"

Ticker,Name,Sector,Market Value,Weight (%),Shares,Price,Currency
X,X INC,Energy,"600,000.00",60.00,"12,000.00",50.00,USD
Y,Y INC,Energy,"300,000.00",30.00,"6,000.00",50.00,USD
USD,USD CASH,Cash,"100,000.00",10.00,"100,000.00",1.00,USD
Total,,,"1,000,000.00",100.00,,,

"The fund's holdings may change, without notice."
"""
BROKER = """Account,Symbol,Description,Quantity,Current Value,Percent Of Account
A1,X,X INC,100,"$5,000.00",100%
A2,X,X INC,50,"$2,500.00",50%
A2,Y,Y INC,30,"$1,500.00",30%
A2,SPAXX**,MONEY MARKET,,"$1,000.00",20%
"""
HOLDINGS = {
    "a fund": (FUND, "weights", [0.6, 0.3]),
    "its shares": (FUND, "shares", [12_000, 6000]),
    "two accounts": (BROKER, "shares", [150, 30]),
    "their weights": (BROKER, "weights", [0.75, 0.15]),
    "German": ("Titel;Anteil in %\nX;62,5\nY;37,5\nSumme;100", "weights", [0.625, 0.375]),
    "points": ("Symbol;Wert;Marktwert\nX;a;50.000,00\nY;b;1.500,50", "weights", [50_000, 1500.5]),
    "thousands": ("Ticker,Value ($000)\nX,50\nY,1.5", "weights", [50_000, 1500]),
    "basis points": ("Ticker,Weight (bps)\nX,7500\nY,2500", "weights", [0.75, 0.25]),
    "bare percent": ("Name,Ticker,Weight\nx,X,70\ny,Y,30", "weights", [0.7, 0.3]),
    "a side": ("Symbol,Side,Qty\nX,Long,5\nY,Short,7", "shares", [5, -7]),
    "brackets": ('Symbol,Qty\nX,"1,500"\nY,(700)', "shares", [1500, -700]),
    "records": ('[{"symbol": "X", "qty": 2}, {"symbol": "Y", "qty": 3}]', "shares", [2, 3]),
}


@pytest.mark.parametrize("name", HOLDINGS)
def test_holdings(name):
    text, unit, expected = HOLDINGS[name]
    held = qcvar.load_holdings(io.StringIO(text), unit)
    if unit == "shares":
        worth = qcvar.load_scenarios(PRICES, shares=held).context.positions
        assert [worth[name] / PRICES[name].iloc[-1] for name in "XY"] == pytest.approx(expected)
    else:
        risk = qcvar.estimate_risk(qcvar.Scenarios(RETURNS), held, estimator="exact")
        assert risk.weights.tolist() == pytest.approx(expected)
        assert ("Cash" in " ".join(risk.notes)) == (text in (FUND, BROKER))


@pytest.mark.parametrize(
    ("text", "flag", "words"),
    [
        (FUND.replace("Y,Y INC", "Z,Z INC"), "--weights", r"Z \(30.0%\).*--skip-unpriced"),
        (FUND.replace("Y,Y INC", "Z,Z INC"), "--shares", r"Z \(30.0%\).*--skip-unpriced"),
        ("Symbol,Quantity\nX,5", "--weights", "Give it as --shares"),
        ("Symbol,Weight\nX,1", "--shares", "Give it as --weights"),
        ("Symbol;Market Value\nX;50.000\nY;1.500", "--weights", "thousands point"),
        ('X,"50,000"\nY,900', "--weights", "thousands comma"),
        ("Date,Symbol,Weight\n2024-01-02,X,1\n2024-01-03,X,1", "--weights", "several dates"),
        ("Symbol,Name,Weight\nX,x,1\nY,y,", "--weights", "Y, has no number"),
    ],
)
def test_bad_holdings(text, flag, words, tmp_path, refusal):
    PRICES.to_csv(prices := tmp_path / "prices.csv")
    (file := tmp_path / "held.csv").write_text(text)
    assert re.search(words, refusal("risk", prices, flag, file))


def test_unpriced_holdings_can_be_skipped_and_current_ones_are_scaled(tmp_path, as_json):
    PRICES.to_csv(prices := tmp_path / "prices.csv")
    (file := tmp_path / "held.csv").write_text(FUND.replace("Y,Y INC", "Z,Z INC"))
    found = as_json("risk", prices, "--weights", file, "--skip-unpriced", "--estimator", "exact")
    assert found["weights"] == {"X": 0.6, "Y": 0} and "Z (30.0%)" in " ".join(found["notes"])
    counts = 1000 * np.array([0.8, 0.2]) / PRICES.iloc[-1]
    for text in ("Symbol,Value\nX,800\nY,200", counts.rename("Qty").to_csv(index_label="Symbol")):
        file.write_text(text)
        flags = "--current", file, "--max-turnover", 0.1, "--estimator", "exact"
        assert as_json("optimize", prices, *flags)["weights"]["X"] == pytest.approx(0.75)


EVENTS = "{period},EventId,{more}Loss\n1,1,{0}10\n1,2,{0}5\n4,3,{1}20\n"


@pytest.mark.parametrize(
    ("text", "options", "losses", "probabilities"),
    [
        (EVENTS.format("", "", period="Year", more=""), {"periods": 5}, [15, 20, 0, 0, 0], None),
        (
            EVENTS.format("0.25,", "0.25,", period="Period", more="PeriodWeight,"),
            {},
            [15, 20, 0, 0],
            None,
        ),
        (
            EVENTS.format("0.1,", "0.3,", period="Trial", more="Weight,"),
            {},
            [15, 20, 0],
            [0.1, 0.3, 0.6],
        ),
        (
            "Period,PeriodWeight,SampleId,Loss\n1,0.5,-1,6\n1,0.5,1,4\n1,0.5,2,8\n",
            {},
            [4, 8, 0, 0],
            None,
        ),
        ("Claim amount\n100\n2500\n0\n70000\n", {}, [100, 2500, 0, 70_000], None),
        ("Loss,Chance\n10,0.2\n30,0.8\n", {}, [10, 30], [0.2, 0.8]),
    ],
)
def test_losses(text, options, losses, probabilities):
    market = read(text, input="losses", **options)
    assert np.ravel(-market.returns).tolist() == losses and not market.fully_invested
    np.testing.assert_allclose(market.probabilities, probabilities or 1 / len(losses))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (EVENTS.format("", "", period="Year", more=""), "--periods N"),
        ("Year,EventId,Gross loss,Net loss\n1,1,5,3\n", "--assets"),
        ("Period,Weight,Loss\n1,0.7,5\n2,0.6,3\n", "sum to 1.3"),
    ],
)
def test_bad_loss_tables(text, words):
    with pytest.raises(qcvar.InputError, match=words):
        read(text, input="losses")


def bars(names, **more):
    raw, noise = PRICES["X"] * np.where(BEFORE, 1.5, 1), np.random.default_rng(0).random((3, 700))
    opens = raw.shift().bfill() * (1 + 0.002 * (noise[0] - 0.5))
    high, low = (
        np.maximum(raw, opens) * (1 + 0.01 * noise[1]),
        np.minimum(raw, opens) * (1 - 0.01 * noise[2]),
    )
    return (
        pd.DataFrame(dict(zip(names, [opens, high, low, raw], strict=True))).assign(**more).round(4)
    )


ENGLISH = ["Open", "High", "Low", "Close"]
SPLITS = {
    "a name": bars(ENGLISH, Close_adjusted=PRICES["X"]),
    "German": bars(["Eröffnung", "Hoch", "Tief", "Schluss"], **{"Schluss bereinigt": PRICES["X"]}),
    "by its values": bars(ENGLISH, zzz=PRICES["X"]),
    "no known name": bars([*"abcd"], e=PRICES["X"]),
    "adjusted forward": bars(ENGLISH, zzz=1.5 * PRICES["X"]),
    "a running divisor": bars(ENGLISH, cfacpr=np.where(BEFORE, 1.5, 1)),
    "a running multiplier": bars(ENGLISH, adj_factor=np.where(BEFORE, 2, 3)),
    "a day's ratio": bars(ENGLISH, splitFactor=1 + 0.5 * (np.arange(700) == 400)),
    "a day's inverse": bars(ENGLISH, AdjustmentFactor=1 - (np.arange(700) == 400) / 3),
    "already applied": PRICES[["X"]]
    .set_axis(["Close"], axis=1)
    .assign(**{"Stock Splits": 1.5 * (np.arange(700) == 400)}),
}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", SPLITS)
def test_a_split_is_adjusted(name, order):
    market = read(SPLITS[name][::order].to_csv())
    np.testing.assert_allclose(np.ravel(market.returns), RETURNS["X"], atol=2e-4)
    assert market.context.prices["asset"] == pytest.approx(PRICES["X"].iloc[-1], rel=1e-4)
    assert not market.context.notes


def test_a_factor_that_does_not_fit_stops_the_run():
    with pytest.raises(qcvar.InputError, match="does not fit"):
        read(bars(ENGLISH, cfacpr=np.where(BEFORE, 1.1, 1)).to_csv())


@pytest.mark.parametrize("ratio", [5 / 4, 4 / 3, 3 / 2, 2 / 3])
def test_a_small_split_is_named(ratio):
    seen = 0
    for row in range(30, 700, 30):
        split = PRICES.assign(Y=PRICES["Y"] * np.where(np.arange(700) < row, ratio, 1))
        seen += any(
            "split" in text and "Y " in text for text in qcvar.load_scenarios(split).context.notes
        )
    assert seen >= 20  # Of 23. The day's own move may hide the ratio.


def test_real_crashes_are_no_splits(prices):
    (text,) = qcvar.load_scenarios(prices).context.notes
    assert text.startswith("2 move(s)") and "RRC -67%" in text and "AAPL -52%" in text
    assert not any(qcvar.load_scenarios(prices.tail(n)).context.notes for n in (251, 1001, 2049))


def test_filled_prices_are_named_if_they_are_held():
    filled = PRICES.assign(Y=PRICES["Y"].mask(np.arange(700) // 20 == 9).ffill(), cash=1.0)
    (text,) = qcvar.load_scenarios(filled).context.notes
    assert "Y for 20 rows" in text and "cash" not in text
    assert not qcvar.load_scenarios(filled, held={"X": 1}).context.notes


@pytest.mark.parametrize("rows", [30, 699])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("mark", ["# ", "% ", "#", "#\t"])
def test_a_header_behind_a_mark(mark, delimiter, rows):
    mark = mark.replace("\t", delimiter)
    header = f"made by a script\nX{delimiter}Y"
    np.savetxt(
        text := io.StringIO(), RETURNS[:rows], delimiter=delimiter, header=header, comments=mark
    )
    market = read(text.getvalue())
    assert market.assets == ("X", "Y")
    np.testing.assert_allclose(market.returns, RETURNS[:rows])


@pytest.mark.parametrize("rows", [30, 700])
@pytest.mark.parametrize("banner", ["{}\n", "\n=== {} ===\n"])
@pytest.mark.parametrize("ticker", ["{},", ""])
def test_banners_inside_a_long_table(ticker, banner, rows):
    text = f"Date,{ticker.format('Ticker')}Close\n"
    for name, prices in PRICES[:rows].items():
        lines = (f"{day:%Y-%m-%d},{ticker.format(name)}{price}\n" for day, price in prices.items())
        text += banner.format(name) + "".join(lines)
    market = read(text)
    assert market.assets == ("X", "Y")
    np.testing.assert_allclose(market.returns, RETURNS[: rows - 1])


@pytest.mark.parametrize(
    ("name", "whole"), [("Scenario probability", 1), ("weight", 100), ("q", 1)]
)
def test_probabilities_under_another_name(name, whole):
    masses = np.arange(1, 31) / 465
    market = read(RETURNS[:30].assign(**{name: whole * masses}).to_csv(index=False))
    assert market.assets == ("X", "Y")
    np.testing.assert_allclose(market.probabilities, masses)


@pytest.mark.parametrize("dimension", ["A1:A1", "A1:XFD1048576"])
def test_a_workbook_is_judged_by_its_cells(dimension):
    PRICES[:40].to_excel(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(book := io.BytesIO(), "w") as new:
        for name in old.namelist():
            stated = f'<dimension ref="{dimension}"'.encode()
            new.writestr(name, re.sub(rb'<dimension ref="[^"]*"', stated, old.read(name)))
    book.seek(0)
    np.testing.assert_allclose(qcvar.load_scenarios(book).returns, RETURNS[:39])
