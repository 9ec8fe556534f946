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
PRICES += [
    "último",
    "ultimo",
    "dernier",
    "lastprice",
    "prc",
    "prccd",
    "收盘",
    "收盘价",
    "終値",
    "종가",
]
RETURNS = ["return", "returns", "ret", "retx"]
OTHER_FIELDS = {"open", "high", "low", "volume", "vol", "change", "dividends", "stocksplits"}
OTHER_FIELDS |= {"dividendamount", "divcash", "dividend"}
OTHER_FIELDS |= {"openint", "hoch", "tief", "otwarcie", "wolumen", "volumen"}
OTHER_FIELDS |= {"apertura", "máximo", "mínimo", "massimo", "minimo", "ouv", "plushaut", "plusbas"}
OTHER_FIELDS |= {
    "bid",
    "ask",
    "vwap",
    "pxopen",
    "pxhigh",
    "pxlow",
    "pxbid",
    "pxask",
    "capitalgains",
}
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

_ADJUSTED = "adj(?:usted|ustment)?|bereinigt(?:er)?|ajust(?:é|ée|ado|ada)|rettificat[oa]"
_ADJUSTED += "|[前后]?复权|調整後?|수정"
_FACTOR = re.compile(
    r"ajex(?:di|m|q)?|cfacpr|(?:cum(?:ulative)?)?(?:price)?(?:adj(?:ustment)?|split)"
    r"(?:factor|coefficient|ratio)|stocksplits|splits?|复权因子|調整係数"
)

#: These may be tickers too, so they count only over numbers that are whole or huge.
MAYBE_COUNTS = {"vol", "cap", "mcap", "mv", "me", "amount", "qty", "size", "id", "oi", "n", "code"}
MAYBE_COUNTS |= {"shares", "shrs", "units", "float"}

#: These name a time, but a fund or a series too.
MAYBE_TICKERS = {"day", "data", "time"}

#: From a header to the part of a date that it names, with its least and its greatest number.
CALENDAR = {
    name: (names.split()[0], least, most)
    for names, least, most in [
        ("year yr yyyy jahr année annee an año ano anno rok 年", 1700, 2200),
        ("quarter qtr quartal trimestre", 1, 4),
        ("month mon mo mm monat mois mes mês mese 月", 1, 12),
        ("week wk kw woche semaine weekofyear", 0, 53),
        ("weekday dow wday dayofweek", 0, 7),
        ("day dy dd tag jour día dia giorno 日", 1, 31),
        ("hour hr hh stunde heure hora", 0, 24),
        ("minute min", 0, 59),
        ("second sec ss", 0, 59),
    ]
    for name in names.split()
}

_DATE_WORDS = {"dates", "dt", "caldt", "ts", "epoch", "unix", "yyyymm", "yyyymmdd", "日期", "时间"}
_COUNT_WORDS = {"volume", "volumes", "volumen", "wolumen", "turnover", "umsatz", "trades", "count"}
_COUNT_WORDS |= {
    "permno",
    "permco",
    "gvkey",
    "cusip",
    "sedol",
    "shrout",
    "quantity",
    "transactions",
}
_COUNT_PHRASES = re.compile(
    r"m(ar)?ke?t(cap|val)(?!.*weight)|openint|sharesout|tickvol|numberof|成交[量额]|市值|出来高|거래량"
)
#: Datastream's market value, volume, turnover and number of shares, as in "AAPL(MV)".
_COUNT_CODES = re.compile(r".\((MVC?|VO|VA|NOSH)\)$")


def key(name: str) -> str:
    """Return a header without case, spaces, punctuation, or a number such as "4. " before it."""
    return re.sub(r"^\d\d?[a-z]?[.)] +(?=\D)|[\W_]", "", name.lower())


def words(name: str) -> set[str]:
    """Return a header's words, in lower case."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def names_a_date(name: str) -> bool:
    """Return whether a header speaks of a date or a time."""
    return bool(words(name) & (DATES | _DATE_WORDS)) or key(name).endswith("date")


def names_no_asset(name: str) -> bool:
    """Return whether a header speaks of a volume, a market value, a count or an identifier."""
    is_coded = _COUNT_CODES.search(name)
    return bool(words(name) & _COUNT_WORDS or _COUNT_PHRASES.search(key(name)) or is_coded)


def adjusted_field(name: str) -> str | None:
    """Return the key of the field that a header is the adjusted form of, such as "close"."""
    plain = re.sub(f"(?:split)?(?:{_ADJUSTED})", "", word := key(name))
    return plain if plain != word and not names_a_factor(name) else None


def names_a_factor(name: str) -> bool:
    """Return whether a header speaks of a factor that adjusts prices for splits."""
    return bool(_FACTOR.fullmatch(key(name)))


def names_a_loss(name: str) -> bool:
    """Return whether a header speaks of losses or claims, and not of profits too."""
    found = words(name)
    return bool(found & {"loss", "losses", "claim", "claims", "schaden"}) and not found & {
        "profit",
        "profits",
        "gain",
        "gains",
    }


def names_logarithms(text: str) -> bool:
    """Return whether a header or a title speaks of logarithms. A ticker LOG does not."""
    found = words(text)
    is_word = len(found) > 1 and found & {"log", "ln", "logarithmic", "dlog", "dln"}
    return bool(is_word or re.search(r"(?:log|^ln?)ret|continuouslycompounded", key(text)))


def names_a_unit(name: str) -> bool:
    """Return whether a header speaks of percent, basis points or money."""
    found = words(name) & {"percent", "bps", "pnl"} or (
        len(words(name)) > 1 and "pct" in words(name)
    )
    return bool(found or re.search(r"(?<![\d ]) ?%|^%|P&L|P/L", name))


def is_fields(row: list[str]) -> bool:
    """Return whether a header row names the fields of quotes, as yfinance writes them."""
    keys = [key(cell) for cell in row[1:] if cell]
    known = [
        name
        for name in keys
        if name in PRICES or names_a_factor(name) or name in OTHER_FIELDS or names_no_asset(name)
    ]
    return any(name in PRICES for name in keys) and 2 * len(known) > len(keys)
