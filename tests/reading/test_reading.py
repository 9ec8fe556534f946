import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qcvar_qiskit as qcvar
from qcvar_qiskit.cli import main
from qcvar_qiskit.reading import sources

INPUTS = Path(__file__).parent / "inputs"
EXPECTED = json.loads((INPUTS / "expected.json").read_text())["files"]
NAMED = {
    "text_in_cell.csv": ["BRVO", "row", "is not a number"],
    "zero_price.csv": ["CHLY", "row"],
    "conflicting_dates.csv": ["The date 20", "twice"],
    "header_only.csv": ["no rows of data"],
}
PRICES = pd.read_csv(INPUTS / "clean.csv", index_col=0, parse_dates=True)
RETURNS = PRICES.pct_change().dropna()


@pytest.mark.parametrize("name", EXPECTED)
def test_sample_file(name, capsys):
    expected = EXPECTED[name]
    flags = ["--alpha", "0.9", "--estimator", "exact", "--json", *expected.get("flags", "").split()]
    code = main(["risk", str(INPUTS / name), *flags])
    out, err = capsys.readouterr()
    if "error" in expected:
        assert (code, out) == (2, "")
        assert all(word in err for word in NAMED[name])
        return
    found = json.loads(out)
    assert (found["scenarios"], len(found["assets"])) == (expected["scenarios"], expected["assets"])
    for measure in ("var", "cvar"):
        assert found[measure]["value"] == pytest.approx(expected[measure], abs=1e-9)


def quotes(first):
    fields = {"Close": PRICES * 2 + 1, "Adj Close": PRICES, "Volume": PRICES * 0 + 9}
    frame = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    return frame if first == "Price" else frame.swaplevel(axis=1).sort_index(axis=1)


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


SPELLINGS = {
    "bom": lambda: PRICES.to_csv().encode("utf-8-sig"),
    "utf16": lambda: PRICES.to_csv(sep="\t").encode("utf-16"),
    "carriage returns": lambda: PRICES.to_csv(lineterminator="\r").encode(),
    "european": lambda: PRICES.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode(),
    "american": lambda: PRICES[::-1].to_csv(date_format="%m/%d/%y").encode(),
    "month names": lambda: PRICES.to_csv(date_format="%b %d, %Y").encode(),
    "compact dates": lambda: PRICES.to_csv(date_format="%Y%m%d").encode(),
    "zones": lambda: PRICES.tz_localize("America/New_York").to_csv().encode(),
    "euros": lambda: (PRICES * 100).map("€{:,.4f}".format).to_csv().encode("cp1252"),
    "title": lambda: f"Prices, daily\n\n{PRICES.to_csv()}\nSource: us, 2024\n".encode(),
    "units": lambda: PRICES.to_csv().replace("CHLY\n", "CHLY\n-,USD,USD,USD\n").encode(),
    "remarks": lambda: PRICES.assign(Remarks="checked").to_csv().encode(),
    "gzip": lambda: gzip.compress(PRICES.to_csv().encode()),
    "xlsx": lambda: binary(PRICES.to_excel),
    "parquet": lambda: binary(PRICES.to_parquet),
    "fields first": lambda: quotes("Price").to_csv().encode(),
    "tickers first": lambda: quotes("Ticker").to_csv().encode(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_reads_as_the_clean_file(spelling):
    found = qcvar.load_scenarios(io.BytesIO(SPELLINGS[spelling]())).to_frame()
    assert list(found.columns) == list(RETURNS.columns)
    assert list(found.index) == list(RETURNS.index)
    np.testing.assert_allclose(found, RETURNS, atol=1e-12)


@pytest.mark.parametrize(
    "source",
    [PRICES, PRICES.to_numpy(), RETURNS, quotes("Price"), PRICES.reset_index(drop=True)],
)
def test_python_objects(source):
    np.testing.assert_allclose(qcvar.load_scenarios(source).returns, RETURNS, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"index": False}, {"index": True}, {"index": False, "header": False}]
)
def test_no_dates(options):
    text = PRICES.reset_index(drop=True).to_csv(**options)
    np.testing.assert_allclose(qcvar.load_scenarios(io.StringIO(text)).returns, RETURNS, atol=1e-12)


def test_quote_files_are_joined_by_date(tmp_path):
    for name, price in PRICES.items():
        table = pd.DataFrame({"Open": 1, "High": 2, "Close": price, "Volume": 5})
        (table[1:] if name == "ALFA" else table[::-1]).to_csv(tmp_path / f"{name}.csv")
    with pytest.warns(qcvar.QcvarWarning, match="Dropped 1 of 45.*ALFA"):
        market = qcvar.load_scenarios(sorted(tmp_path.iterdir()))
    assert market.assets == tuple(PRICES)
    np.testing.assert_allclose(market.returns, RETURNS[1:], atol=1e-12)


def test_selection():
    start, end = RETURNS.index[[5, 30]]
    market = qcvar.load_scenarios(PRICES, assets=["CHLY", "ALFA"], start=start, end=end, last=10)
    np.testing.assert_allclose(market.returns, RETURNS[["CHLY", "ALFA"]][21:31], atol=1e-12)


def test_probability_column():
    market = qcvar.load_scenarios(io.StringIO("A,Probability\n0.01,0.75\n-0.02,0.25\n"))
    assert (market.assets, market.probabilities.tolist()) == (("A",), [0.75, 0.25])


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("Date,A\n01/02/2024,10\n01/03/2024,11\n01/04/2024,12\n", "--date-order"),
        ("Date;A\n2024-01-01;1,234\n2024-01-02;1,250\n", "--decimal"),
        ("Date,A\n2024-01-01,1.2\n2024-01-02,-0.7\n2024-01-03,0.4\n", "--input"),
    ],
)
def test_ambiguity_names_its_flag(text, flag):
    with pytest.raises(ValueError, match=flag):
        qcvar.load_scenarios(io.StringIO(text))


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("text", "assets", "returns"),
    [
        ("7203,6758\n10.5,20\n11.55,21\n", ("7203", "6758"), [[0.1, 0.05]]),
        ("A,B\n10,20\n11,21\n,\n20,40\n22,42\n", ("A", "B"), [[0.1, 0.05]] * 2),
        ("Date,A\n2024-01-02,10\n2024-01-03,11\nMean,10.5\n", ("A",), [[0.1]]),
        ("Date,A.Close,A.Volume\n2024-01-02,10,7\n2024-01-03,11,9\n", ("A",), [[0.1]]),
    ],
)
def test_layouts_that_invite_a_misread(text, assets, returns):
    market = qcvar.load_scenarios(io.StringIO(text))
    assert market.assets == assets
    np.testing.assert_allclose(market.returns, returns)


def test_a_faulty_first_row_is_not_the_header():
    with pytest.raises(ValueError, match=r"row 2.*'x'"):
        qcvar.load_scenarios(io.StringIO("A,B\nx,20\n11,21\n12,22\n12,23\n"))


def test_a_split_is_flagged():
    prices = PRICES.copy()
    prices.iloc[20:, 1] /= 2
    with pytest.warns(qcvar.QcvarWarning, match="split.*BRVO"):
        qcvar.load_scenarios(prices)


def test_the_byte_limit_holds_after_decompression(monkeypatch):
    monkeypatch.setattr(sources, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="1,000 bytes"):
        qcvar.load_scenarios(io.BytesIO(gzip.compress(b"1\n" * 1000)))
