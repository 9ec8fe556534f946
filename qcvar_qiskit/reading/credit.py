"""Reads a loan tape, with one row for each loan or bond."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from qcvar_qiskit.aliases import PathLike
from qcvar_qiskit.checks import Floats, check_choice, suggestion
from qcvar_qiskit.errors import InputError
from qcvar_qiskit.markets.basel import basel_correlation
from qcvar_qiskit.markets.credit import CreditPortfolio, between_sectors
from qcvar_qiskit.markets.latent import Loadings
from qcvar_qiskit.markets.loan_book import column_of
from qcvar_qiskit.markets.migration import MigrationPortfolio, default_state_by_spreads
from qcvar_qiskit.markets.transitions import checked_transitions, default_state
from qcvar_qiskit.notes import collected_notes, note
from qcvar_qiskit.reading.cells import read_cells
from qcvar_qiskit.reading.headers import key, words
from qcvar_qiskit.reading.records import Records, decimal_mark, is_blank, read_matrix, spellings
from qcvar_qiskit.reading.sources import naming
from qcvar_qiskit.reading.tape_columns import field_of, find_columns, header_score

Source: TypeAlias = PathLike | IO[Any] | pd.DataFrame

_SHARES = ("pd", "rho", "lgd", "lgd_std", "recovery")

#: What a missing field can be supplied by, beside a column.
_REMEDIES = {
    "rho": " Or give --rho 0.2 for all loans, or --rho basel for Basel's formula.",
    "pd": " Or give a column of ratings, and --ratings FILE with each rating's pd.",
    "duration": " Or give each bond's value by end state, in columns such as value_AAA.",
}


def load_credit(
    source: Source,
    *,
    rho: float | str | None = None,
    ratings: Source | Mapping[str, float] | pd.Series | None = None,
    transitions: Source | None = None,
    factor_correlation: Source | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: Sequence[str] | str = (),
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **model: Any,
) -> CreditPortfolio | MigrationPortfolio:
    """Read a loan tape. It needs an exposure for each loan, a pd or a rating, and a correlation.

    It may also have the columns name, borrower, lgd or recovery, lgd_std, sector, income and
    ``loading_NAME``. Their usual other spellings are known, such as EAD and "PD (%)", as are JSON
    records and all the file formats of :func:`load_scenarios`. Other columns become labels.

    Args:
        source: A path, "-" for standard input, an open file or a DataFrame.
        rho: The asset correlation of all loans, or "basel" for Basel's corporate formula.
        ratings: Each rating's pd: a mapping, or a table with the columns rating and pd. For
            ``transitions`` it has each rating's spread instead.
        transitions: A matrix of rating migration, which makes the book a
            :class:`MigrationPortfolio`. The tape then has a rating, and either ``value_STATE``
            for each end state, or an exposure, a duration and an lgd.
        factor_correlation: A matrix for the factors of the loadings, or else for the sectors.
        columns: The tape's own header for some fields, such as ``{"borrower": "Parent"}``.
        ignore: Columns that are to be mere labels, whatever their headers suggest.
        decimal: "." or ",", where the numbers do not make it clear.
        encoding: Of a text file, if it is detected wrongly.
        sheet: Of a workbook with several.
        model: Arguments of the book's class, such as ``dof``, or ``lgd`` for all loans.
    """
    if decimal is not None:
        check_choice("decimal mark", decimal, [".", ","])
    ignore = ignore.split(",") if isinstance(ignore, str) else ignore
    _check_columns(columns or {}, ignore)
    model = {name: value for name, value in model.items() if value is not None}
    matrix, correlation = (
        None if given is None else read_matrix(given, what)
        for given, what in ((transitions, "transitions"), (factor_correlation, "correlations"))
    )
    by_rating = (
        None if ratings is None else _by_rating(ratings, "pd" if matrix is None else "spread")
    )
    with naming(source), collected_notes() as notes:
        cells = read_cells(source, encoding, sheet, decimal)
        tape = _Tape(cells, columns or {}, ignore, decimal, model)
        book: CreditPortfolio | MigrationPortfolio
        if matrix is None:
            book = _loans(tape, rho, by_rating, correlation)
        else:
            book = _bonds(tape, rho, by_rating, correlation, checked_transitions(matrix))
        return book.noting(notes)


def _check_columns(columns: Mapping[str, str], ignored: Sequence[str]) -> None:
    """Refuse a column that is named for two uses, one of which would be lost."""
    uses = dict.fromkeys(ignored, "a mere label")
    for name, header in columns.items():
        # One column may name both the loans and their borrowers.
        use = "the name" if name == "borrower" else f"the {name}"
        if uses.setdefault(header, use) != use:
            raise InputError(
                f"The column {header!r} cannot be both {uses[header]} and the {name}. Drop one "
                "from --columns or --ignore."
            )


class _Tape:
    """The fields of a tape. Whatever is never asked for ends up among the labels.

    Attributes:
        model: The arguments that are left for the book's class.
    """

    def __init__(
        self,
        grid: pd.DataFrame,
        given: Mapping[str, str],
        ignored: Sequence[str],
        decimal: str | None,
        model: Mapping[str, Any],
    ) -> None:
        if (records := Records.of(grid, partial(header_score, given=given))) is None:
            raise InputError("It has no header. A loan tape has the columns exposure, pd and rho.")
        self._columns = columns = find_columns(records, given, ignored)
        members = [place for family in columns.families.values() for place in family.values()]
        self._records = records.without_remarks(
            [*columns.fields.values(), *members], [*columns.naming]
        )
        if self._records.cells.empty:
            raise InputError("It has a header but no loans. Add a row for each obligor.")
        places = [*(columns.fields[name] for name in _SHARES if name in columns.fields), *members]
        cells = self._records.cells
        self._decimal = decimal or decimal_mark(cells[places].to_numpy().ravel().tolist())
        self._decimal = self._decimal or decimal_mark(cells.to_numpy().ravel().tolist())
        self.model, self._used, self._ignored = dict(model), set[int](), {*map(key, ignored)}
        self.names, self.borrowers = self._names_and_borrowers()

    def __contains__(self, name: str) -> bool:
        return name in self._columns.fields or bool(self._columns.families.get(name))

    def _place(self, name: str) -> int:
        if name not in self._columns.fields:
            raise InputError(
                f"It has no column for {name}; its columns are {', '.join(self._records.headers)}. "
                f'Add one, or name it with --columns "{name}=HEADER".{_REMEDIES.get(name, "")}'
            )
        self._used.add(place := self._columns.fields[name])
        return place

    def texts(self, name: str) -> list[str]:
        return self._records.texts(self._place(name), name)

    def numbers(self, name: str, place: int | None = None) -> Floats:
        place = self._place(name) if place is None else place
        self._records.texts(place, name)
        return self._records.numbers(place, self._decimal, name in _SHARES)

    def family(self, name: str) -> pd.DataFrame:
        """Return the loadings by factor, of which an empty one is 0; or the values by state."""
        places, records = self._columns.families[name], self._records
        self._used |= {*places.values()}
        if name == "loading":
            found = {k: np.nan_to_num(records.numbers(i, self._decimal)) for k, i in places.items()}
        else:
            found = {k: self.numbers(f"value in {k}", i) for k, i in places.items()}
        return pd.DataFrame(found, self.names)

    def optional(self, name: str, argument: str | None = None) -> Any:
        """Return a field from its column or from the model's arguments, if either has it."""
        given = self.model.pop(argument or name, None)
        if name not in self:
            return given
        if given is not None:
            raise InputError(f"The tape has a column for {name}, and it was given too. Drop one.")
        return self.texts(name) if name == "sector" else self.numbers(name)

    def lgd(self) -> Any:
        lgd = self.optional("lgd")
        if "recovery" not in self:
            return lgd
        lost = 1 - self.numbers("recovery")
        if lost.min() < 0:
            raise InputError(
                f"A recovery rate of {1 - lost.min():g} is more than all. Give shares such as 0.4 "
                "or 40%, not amounts."
            )
        if lgd is not None and not np.allclose(lgd, lost):
            raise InputError("The columns of lgd and recovery do not sum to 1. Keep one.")
        return lost

    def _names_and_borrowers(self) -> tuple[list[str], list[str] | None]:
        records, kinds = self._records, self._columns.naming
        order = sorted(kinds, key=lambda place: key(records.headers[place]) != "name")
        own = [place for place in order if kinds[place] == "borrower"]
        own = own or [place for place in order if key(records.headers[place]) == "name"]
        # Two borrowers may share a name, so an identifier goes first.
        own.sort(key=lambda place: "name" in key(records.headers[place]))
        borrowers = records.texts(own[0], "borrower") if own else None
        for place in own[1:]:
            names = records.cells[place]
            if (names.groupby(records.cells[own[0]]).nunique() > 1).any():
                raise InputError(
                    f"{records.headers[own[0]]!r} and {records.headers[place]!r} name different "
                    f'borrowers. Choose one, as with --columns "borrower={records.headers[place]}".'
                )
            if names.nunique() == len({*(borrowers or ())}):
                borrowers = names.tolist()
        self._used |= {*kinds}
        order.sort(key=lambda place: not key(records.headers[place]).endswith("name"))
        columns = (records.cells[place] for place in order)
        names = next((c for c in columns if c.is_unique and not c.map(is_blank).any()), None)
        if names is None and borrowers is None and order:
            twice = (column := pd.Series(records.texts(order[0], "name")))[column.duplicated()]
            raise InputError(
                f"The loan {twice.iloc[0]!r} appears twice. Drop one; or, if that column names "
                f'borrowers, give --columns "borrower={records.headers[order[0]]}".'
            )
        if names is None:
            rows = pd.Series(borrowers or [""] * len(records.cells))
            names = (rows + "/" * bool(borrowers)) + (rows.groupby(rows).cumcount() + 1).astype(str)
        if borrowers is None or len({*borrowers}) == len(borrowers):
            return names.tolist(), None
        if kinds[own[0]] == "name":
            note(
                "Rows with the same name are taken as one borrower's loans, which default together."
            )
        return names.tolist(), borrowers

    def rest(self) -> dict[str, Any]:
        """Return the remaining arguments of the book, with the unused columns as labels."""
        columns, records = self._columns, self._records
        for family in columns.families.values():
            columns.others += [place for place in family.values() if place not in self._used]
        named = {place: name for name, place in columns.fields.items() if place not in self._used}
        places = {place: records.headers[place] for place in columns.others} | named
        is_known = {"rating", "sector"}.__contains__
        if unused := [
            n for n in places.values() if not is_known(n) and key(n) not in self._ignored
        ]:
            note(f"These columns of the tape are only labels for totals: {', '.join(unused)}.")
        # A label may not pass for a column of the model.
        labels = {
            f"{name} (label)"
            if name in ("sector", "borrower", "rating") and place not in named
            else name: records.cells[place].tolist()
            for place, name in places.items()
        }
        for name in self.model.keys() & {"names", "borrowers", "labels"}:
            raise InputError(f"A tape has its own {name}. Drop that argument.")
        return self.model | {"names": self.names, "borrowers": self.borrowers, "labels": labels}


def _rhos(tape: _Tape, rho: float | str | None, pds: Any) -> Floats:
    if rho is not None and "rho" in tape:
        raise InputError(
            "The tape has a column for rho. Drop --rho, or give --ignore for that column."
        )
    if isinstance(rho, str):
        check_choice("rho", rho, ["basel"])
        return basel_correlation(column_of("pd", pds, tape.names))
    return column_of("rho", tape.numbers("rho") if rho is None else rho, tape.names)


def _loadings(tape: _Tape, rho: float | str | None) -> pd.DataFrame:
    if rho is not None or "rho" in tape:
        raise InputError("Loadings give each obligor its correlation. Drop rho, or the loadings.")
    if "sector_correlation" in tape.model:
        raise InputError("With loadings, give --factor-correlation, not --sector-correlation.")
    return tape.family("loading")


def _sector_correlation(tape: _Tape, matrix: Any, sectors: Sequence[str] | None) -> Any:
    """Return what was given as the sectors' correlation, by either argument; or ``None``."""
    given = tape.model.pop("sector_correlation", None)
    if matrix is not None and (given is not None or sectors is None):
        raise InputError(
            "A matrix of correlations needs a column of sectors or of loadings, and takes the "
            "place of --sector-correlation."
        )
    if given is not None and sectors is None:
        raise InputError("It has no column of sectors. Drop --sector-correlation.")
    return given if matrix is None else matrix


def _default_pds(tape: _Tape, spreads: pd.Series | None, transitions: pd.DataFrame) -> pd.Series:
    """Return each rating's probability of default, wherever the matrix has that column."""
    if "value" in tape:
        return transitions[default_state(transitions, tape.family("value").abs().sum())]
    if spreads is not None:
        return transitions[default_state_by_spreads(transitions, spreads)]
    return transitions[default_state(transitions)]


def _loans(
    tape: _Tape, rho: float | str | None, by_rating: pd.Series | None, correlation: Any
) -> CreditPortfolio:
    if "value" in tape and "exposure" not in tape:
        raise InputError("It has values by end state. Give --transitions FILE too.")
    exposures, labels = tape.numbers("exposure"), {}
    if by_rating is None:
        pds = tape.numbers("pd")
    elif "pd" in tape:
        raise InputError("The tape has a column for pd. Drop --ratings, or give --ignore for it.")
    else:
        labels["rating"] = tape.texts("rating")
        pds = _looked_up(by_rating, labels["rating"], tape.names)
    options = {"lgd": tape.lgd(), "lgd_std": tape.optional("lgd_std")}
    options |= {"incomes": tape.optional("income", "incomes")}
    options |= {"sectors": tape.optional("sector", "sectors")}
    if "loading" in tape:
        make = partial(CreditPortfolio.from_loadings, pds, _loadings(tape, rho))
        options["factor_correlation"] = correlation
    else:
        make = partial(CreditPortfolio, pds, _rhos(tape, rho, pds))
        options["sector_correlation"] = _sector_correlation(tape, correlation, options["sectors"])
    rest = tape.rest()
    return make(exposures, **options, **rest | {"labels": labels | rest["labels"]})


def _bonds(
    tape: _Tape, rho: Any, spreads: pd.Series | None, correlation: Any, transitions: pd.DataFrame
) -> MigrationPortfolio:
    ratings, sectors = tape.texts("rating"), tape.optional("sector", "sectors")
    for name in [name for name in ("pd", "lgd_std", "income") if name in tape][:1]:
        raise InputError(
            f"A book with transitions takes no {name}. Give --ignore for that column, or drop "
            "--transitions."
        )
    loadings: Any
    if "loading" in tape:
        loadings = Loadings.of(_loadings(tape, rho), correlation, tape.names)
    else:
        pds = _looked_up(_default_pds(tape, spreads, transitions), ratings, tape.names)
        rhos = _rhos(tape, rho, pds)
        between = between_sectors(_sector_correlation(tape, correlation, sectors), sectors)
        loadings = np.sqrt(rhos) if sectors is None else Loadings.of_sectors(rhos, sectors, between)
    if "value" in tape:
        if spreads is not None or "lgd" in tape or "recovery" in tape:
            raise InputError(
                "Values by end state take the place of spreads and an lgd. Drop those."
            )
        make = partial(MigrationPortfolio, ratings, tape.family("value"))
    else:
        sizes, years, lgd = tape.numbers("exposure"), tape.numbers("duration"), tape.lgd()
        if spreads is None or lgd is None:
            raise InputError(
                "To value bonds by their durations, give --ratings FILE with each rating's spread, "
                "and a column lgd."
            )
        make = partial(MigrationPortfolio.from_spreads, ratings, sizes, years, spreads, lgd=lgd)
    for name in sorted(tape.model.keys() - {"dof"})[:1]:
        raise InputError(f"{name} has no use with transitions. Drop it.")
    rest = tape.rest()
    rest["labels"] |= {} if sectors is None else {"sector": sectors}
    return make(transitions, loadings, **rest)


def _looked_up(by_rating: pd.Series, ratings: Sequence[str], names: Sequence[str]) -> Floats:
    for name, rating in zip(names, ratings, strict=True):
        if rating not in by_rating.index:
            raise InputError(
                f"{name} has the unknown rating {rating!r}.{suggestion(rating, by_rating.index)} "
                f"The ratings are: {', '.join(by_rating.index)}."
            )
    return by_rating[list(ratings)].to_numpy(dtype=float)


def _by_rating(source: Any, what: str) -> pd.Series:
    """Return each rating's pd or spread. A transition matrix gives pds too."""

    def is_wanted(header: str) -> bool:
        if what == "spread":
            return bool(words(header) & {"spread", "spreads", "oas"})
        return field_of(header) == "pd" or spellings(header)[1] in ("d", "default")

    if isinstance(source, Mapping | pd.Series):
        found = pd.Series(source).rename(index=str)
    else:
        with naming(source):
            grid = read_cells(source, None, None)
            if (records := Records.of(grid, lambda row: sum(map(is_wanted, row)))) is None:
                raise InputError(f"It needs a column of ratings, and one named {what}.")
            place = next(i for i, header in enumerate(records.headers) if is_wanted(header))
            first = next((i for i, h in enumerate(records.headers) if field_of(h) == "rating"), 0)
            records = records.without_remarks([place], [first])
            mark = decimal_mark(records.cells.to_numpy().ravel().tolist())
            found = pd.Series(records.numbers(place, mark, True), records.texts(first, "rating"))
            if field_of(records.headers[place]) is None and what == "pd":
                matrix = checked_transitions(read_matrix(source, "transitions"))
                found = matrix[default_state(matrix)]
    if found.index.has_duplicates:
        where = f"{source}: " * isinstance(source, str | os.PathLike)
        raise InputError(
            f"{where}The rating {found.index[found.index.duplicated()][0]} is there twice."
        )
    return found.dropna()
