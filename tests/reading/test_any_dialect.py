"""Any table, in any dialect and layout, reads back the same or is refused with a cause.

Set HYPOTHESIS_EXAMPLES for a long run.
"""

import gzip
import io
import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

import qcvar_qiskit as qcvar

_SEEDED = settings(
    max_examples=int(os.environ.get("HYPOTHESIS_EXAMPLES", 200)),
    derandomize=True,
    deadline=None,
    database=None,
)

NAMES = [
    "AAPL",
    "A",
    "C",
    "BRK.B",
    "7203.T",
    "Small Cap",
    "Öl & Gas",
    "LOW",
    "S&P 500",
    "日経",
    "MAY",
    "Stock",
    "MO",
]
DATES = [
    "%Y-%m-%d",
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%Y%m%d",
    "%b %d, %Y",
    "%d-%b-%y",
    "%a %d/%m/%Y",
    "%Y%m%dT%H%M%S",
    "s",
    "ms",
]


def one_of(*choices):
    return st.sampled_from(choices)


@st.composite
def files(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    names = draw(st.lists(one_of(*NAMES), min_size=1, max_size=5, unique=True))
    count, kind = (
        draw(one_of(4, 9, 30, 70, 500)),
        draw(one_of("prices", "prices", "returns", "percent")),
    )
    days = pd.bdate_range(draw(one_of("1998-12-01", "2024-01-02")), periods=count)
    moves = rng.normal(0, 0.015, (count, len(names)))
    levels = rng.choice([3, 50, 1200, 40_000], len(names))
    values = {
        "prices": levels * np.exp(moves.cumsum(axis=0)),
        "returns": moves,
        "percent": 100 * moves,
    }
    digits = 5 if kind == "returns" else draw(one_of(2, 3, 4))
    table = pd.DataFrame(values[kind].round(digits), days, names)
    gap = draw(one_of(None, None, "", "NA", "#N/A", "-99.99", "-999", "null", "C"))
    if gap is not None:
        table = table.mask(rng.random(table.shape) < 0.05)
    expected = (
        table / table.shift() - 1 if kind == "prices" else table / (1 + 99 * (kind == "percent"))
    )

    separator = draw(one_of(",", ";", "\t", "|"))
    is_comma, group = separator != "," and draw(st.booleans()), draw(one_of("", "", ","))
    marks = str.maketrans(",.", ".,") if is_comma else {}
    sign = draw(one_of("", "%")) if kind == "percent" else ""
    cells = table.map(
        lambda x: (gap if np.isnan(x) else f"{x:{group}.{digits}f}{sign}").translate(marks)
    )
    form = draw(one_of(*DATES))
    stamps = days.as_unit(form).asi8 if "%" not in form else days.strftime(form)
    cells.index = pd.Index(stamps, name=draw(one_of("Date", "", "X1", "timestamp")))
    layout = draw(
        one_of("wide", "wide", "undated", "long", "pairs", "fields", "volume", "split", "across")
    )
    # With no date beside it, a letter under a title cannot be told from a name.
    assume(layout != "undated" or gap != "C")
    if layout != "undated" and draw(st.booleans()):
        cells = cells[::-1]
    volumes = pd.DataFrame(rng.integers(1000, 90_000, cells.shape), cells.index, names)
    if layout == "long":
        value = "Close" if kind == "prices" else "Return"
        cells = cells.melt(var_name="Symbol", value_name=value, ignore_index=False)
    elif layout == "pairs":
        cells = pd.concat([cells[name].reset_index() for name in names], axis=1)
    elif layout == "fields" and kind == "prices":
        cells = pd.concat({"Close": cells, "Volume": volumes}, axis=1, names=["Price", "Ticker"])
    elif layout == "volume":
        cells = cells.assign(**{draw(one_of("Volume", "Trades", "zzz")): volumes.iloc[:, 0]})
    elif layout == "split":
        order = np.arange(count)[:: 1 if cells.index[0] == stamps[0] else -1]
        fields = draw(st.permutations(["Year", "Month", "Day"]))
        parts = [getattr(days[order], field.lower()) for field in fields]
        cells.index = pd.MultiIndex.from_arrays(parts, names=fields)
    elif layout == "across" and "%" in form:
        cells = cells.T
    text = cells.to_csv(
        sep=separator, index=layout not in ("undated", "pairs"), quoting=draw(one_of(0, 1))
    )
    text = (
        draw(one_of("", "Daily data, 2024\n\n", "# exported\n"))
        + text
        + draw(one_of("", "\nSource: us\n"))
    )
    data = text.replace("\n", draw(one_of("\n", "\r\n"))).encode(
        draw(one_of("utf-8", "utf-8-sig", "utf-16"))
    )
    flag = kind if (kind == "percent" and not sign) or draw(st.booleans()) else None
    return gzip.compress(data) if draw(st.booleans()) else data, flag, expected.dropna()


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@_SEEDED
@given(files())
def test_a_file_reads_back_the_same_or_is_refused(file):
    data, flag, expected = file
    try:
        found = qcvar.load_scenarios(io.BytesIO(data), input=flag).to_frame()
    except qcvar.InputError as error:
        event("refused: " + "".join(filter(str.islower, str(error)))[-30:])
        assert str(error).count(". ") >= 1  # A cause, and then a fix.
        return
    assert [*found.columns] == [*expected.columns]
    np.testing.assert_allclose(found, expected, atol=1e-12)


@st.composite
def records(draw):
    """Holdings or an event loss table, what it is read as, and the sums that it holds."""
    rng, kind = (
        np.random.default_rng(draw(st.integers(0, 2**32))),
        draw(one_of("weights", "shares", "losses")),
    )
    separator, count = draw(one_of(",", ";", "\t", "|")), draw(one_of(1, 3, 12))
    marks = str.maketrans(",.", ".,") if separator != "," and draw(st.booleans()) else {}
    digits, group = draw(one_of(0, 2, 3)), draw(one_of("", ","))
    values = (draw(one_of(50, 20_000, 3e6)) * rng.uniform(0.3, 1, count)).round(digits)
    if kind == "losses":
        keys, headers = rng.integers(1, 9, count), [draw(one_of("Period", "Year", "Trial")), "Loss"]
        others, unit = {"EventId": range(count), "PeriodWeight": "0.125".translate(marks)}, 1
    else:
        keys = rng.choice(NAMES[:9], count)
        units = {"Market Value": 1, "Value ($000)": 1000, "Weight (bps)": 1e-4, "% of Fund": 0.01}
        header, unit = draw(
            one_of(*(units if kind == "weights" else {"Qty": 1, "Shares": 1}).items())
        )
        headers = [draw(one_of("Ticker", "Symbol")), header]
        others = draw(one_of({}, {"Description": "Some firm", "CUSIP": "000000X10"}))
    cells = [f"{value:{group}.{digits}f}".translate(marks) for value in values]
    table = pd.DataFrame(dict(zip(headers, [keys, cells], strict=True)) | others)
    if kind != "losses" and draw(st.booleans()):
        table.loc[count, headers] = "Total", f"{values.sum():{group}.{digits}f}".translate(marks)
    text = table[draw(st.permutations([*table]))].to_csv(sep=separator, index=False)
    text = draw(one_of("", "Positions, 2024\n\n")) + text + draw(one_of("", "\nSource: us\n"))
    data = text.encode(draw(one_of("utf-8", "utf-8-sig", "utf-16")))
    return data, kind, pd.Series(unit * values).groupby(keys).sum()


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@_SEEDED
@given(records())
def test_holdings_and_losses_read_back_the_same_or_are_refused(file):
    data, kind, expected = file
    try:
        if kind == "losses":
            found = -qcvar.load_scenarios(io.BytesIO(data), input=kind).returns[:, 0]
            expected = np.pad(expected, (0, 8 - len(expected)))
        else:
            found = qcvar.load_holdings(io.BytesIO(data), kind).sort_index()
            assert [*found.index] == [*expected.index]
    except qcvar.InputError as error:
        assert "--decimal" in str(error)  # Nothing else is in doubt.
        return
    np.testing.assert_allclose(found, expected)
