"""What the words of a header mean."""

import re

#: Fields that hold the price, the best first, and other fields of a quote.
PRICES = ["adjclose", "adjustedclose", "closeadj", "adjusted", "close", "closelast", "closeprice"]
PRICES += [
    "closingprice",
    "last",
    "pxlast",
    "price",
    "schluss",
    "schlusskurs",
    "zuletzt",
    "zamkniecie",
]
PRICES += ["último", "ultimo", "dernier"]
RETURNS = ["return", "returns", "ret"]
OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits"}
OTHER_FIELDS |= {"openint", "hoch", "tief", "otwarcie", "wolumen", "volumen"}
OTHER_FIELDS |= {"apertura", "máximo", "mínimo", "massimo", "minimo", "ouv", "plushaut", "plusbas"}
DATES = {
    "date",
    "datetime",
    "time",
    "timestamp",
    "day",
    "datum",
    "data",
    "fecha",
    "month",
    "period",
}
LABELS = {"", "index", "unnamed0", "scenario", "id", "row", "year", "t", "no"}
TICKERS = {
    "ticker",
    "symbol",
    "asset",
    "name",
    "instrument",
    "stock",
    "security",
    "permno",
    "isin",
}
PROBABILITIES = {"probability", "probabilities", "prob"}


def key(name: str) -> str:
    """Return a header without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.lower())


def is_fields(row: list[str]) -> bool:
    """Return whether a header row names the fields of quotes, as yfinance writes them."""
    keys = [key(cell) for cell in row[1:] if cell]
    known = [name for name in keys if name in PRICES or name in OTHER_FIELDS]
    return any(name in PRICES for name in keys) and 2 * len(known) > len(keys)
