"""Random models, each written twice: for the package, and as plain NumPy on normal numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas import DataFrame
from scipy import stats
from scipy.special import betaincinv, ndtr, ndtri, stdtrit

import qcvar_qiskit as qcvar

Array = np.ndarray

#: The normal scores at which a random LGD is integrated, and their probabilities.
_LGD_SCORES = np.linspace(-8, 8, 161)
LGD_MASSES = np.exp(-(_LGD_SCORES**2) / 2) / np.exp(-(_LGD_SCORES**2) / 2).sum()


@dataclass
class Obligors:
    """A credit book as obligors whose states are independent given some normal factors.

    Attributes:
        states: From the factors, ``(draws, factors)``, to each obligor's probability of each state,
            ``(draws, obligors, states)``.
        losses: Of each asset, by its obligor's state and by the score of a random LGD.
        owners: Each asset's obligor.
    """

    factors: int
    states: Callable[[Array], Array]
    losses: Array
    owners: Array


def _states(scores: Array) -> Array:
    """Return the states' probabilities, from falling normal scores of a worse state than each."""
    ones = np.ones((*scores.shape[:-1], 1))
    worse = np.concatenate([ones, ndtr(scores), 0 * ones], axis=-1)
    found = np.maximum(-np.diff(worse), 0)
    found[..., 0] = ndtr(-scores[..., 0])
    return found


@dataclass
class Model:
    """A model and a portfolio in it.

    Attributes:
        build: Makes the package's market.
        losses: From independent normal numbers, ``(draws, dimensions)``, to each asset's loss.
        leading: So many of the first numbers drive the tail, and are worth shifting.
        defaults: For loans that default independently given the factors, from the same numbers to
            each one's probability of that, and to its loss if it does.
        obligors: The same model once more, if it is a credit book.
        is_heavy: Whether the loss has a Student-t tail, so that EVaR is infinite.
    """

    build: Callable[[], Any]
    losses: Callable[[Array], Array]
    dimensions: int
    leading: int
    weights: Array
    alpha: float
    defaults: Callable[[Array], tuple[Array, Array]] | None = None
    obligors: Obligors | None = None
    is_heavy: bool = False


def _student(normal: Array, dof: float) -> Array:
    """Return Student's t at the same ranks, from a table, since SciPy's inverse is slow."""
    knots = np.linspace(0, 12, 6001)
    return np.sign(normal) * np.interp(np.abs(normal), knots, -stdtrit(dof, ndtr(-knots)))


def _loans(
    rng: np.random.Generator, most: int, sectors: int, dof: float | None, most_pd: float = 0.06
) -> Model:
    count = round(np.exp(rng.uniform(np.log(max(2, sectors)), np.log(most))))
    least_pd = min(rng.choice([1e-5, 3e-4, 1e-2]), most_pd / 2)
    pd = np.exp(rng.uniform(np.log(least_pd), np.log(most_pd), count))
    rho = rng.uniform(0.02, rng.choice([0.25, 0.25, 0.8]), count)
    exposure = rng.lognormal(1, rng.choice([0.1, 0.8, 1.5]), count)
    exposure[: rng.choice([0, 0, 1, 3])] *= 1 + count / 20
    exposure = np.ceil(exposure) if rng.random() < 0.5 else exposure
    sector, through = np.arange(count) % sectors, rng.uniform(0.1, 0.8) if sectors > 1 else 1.0
    barrier = ndtri(pd) if dof is None else stdtrit(dof, pd)

    def own_barriers(x: Array) -> Array:
        factor = through**0.5 * x[:, :1] + (1 - through) ** 0.5 * x[:, 2 : 2 + sectors]
        scale = (
            1 if dof is None else np.sqrt(stats.chi2.ppf(ndtr(x[:, 1:2].clip(max=8)), dof) / dof)
        )
        return (barrier * scale - rho**0.5 * factor[:, sector]) / (1 - rho) ** 0.5

    used = [0] + [1] * (dof is not None) + [*range(2, 2 + sectors)] * (sectors > 1)

    def states(factors: Array) -> Array:
        x = np.zeros((len(factors), 2 + sectors))
        x[:, used] = factors
        return _states(own_barriers(x)[..., None])

    by_state = np.outer(exposure, [0, 1])[..., None]
    more = {"sectors": sector, "sector_correlation": through} if sectors > 1 else {}
    weights = rng.choice([1.0, -1.0], count, p=[0.7, 0.3]) if rng.random() < 0.2 else np.ones(count)
    return Model(
        lambda: qcvar.CreditPortfolio(pd, rho, exposure, dof=dof, **more),
        lambda x: exposure * (x[:, 2 + sectors :] < own_barriers(x)),
        2 + sectors + count,
        2 + sectors,
        weights,
        rng.choice([0.95, 0.99, 0.999, 0.9997]),
        lambda x: (ndtr(own_barriers(x)), exposure),
        Obligors(len(used), states, by_state, np.arange(count)),
    )


def credit(rng: np.random.Generator, size: float) -> Model:
    """Loans on one factor, some of them far larger than the rest, or held short."""
    return _loans(rng, round(2000 * size**2), 1, None)


def safe_loans(rng: np.random.Generator, size: float) -> Model:
    """A few loans that seldom default. Their EVaR rests on several defaults at once."""
    return _loans(rng, round(100 * size), 1, None, 10 ** rng.uniform(-4, -2.5))


def sectors(rng: np.random.Generator, size: float) -> Model:
    """Loans in sectors, at times under a t-copula."""
    dof = rng.uniform(4, 12) if rng.random() < 0.3 * size else None
    return _loans(rng, round(120 * size), int(rng.integers(2, 6)), dof)


def copula(rng: np.random.Generator, size: float) -> Model:
    """Loans under a t-copula."""
    return _loans(rng, round(300 * size), 1, rng.uniform(3, 12))


def _asset_values(
    rng: np.random.Generator, count: int, size: float
) -> tuple[dict, Callable, int, Callable]:
    """Return the arguments of random loadings, the asset values' ranks, and the factors' number.

    The last part makes ``Obligors``, from each one's probability of a worse state than each.
    """
    factors = int(rng.choice([1, 2, 4, 9, 25] if size >= 1 else [1, 2, 7]))
    mix = np.c_[rng.uniform(0, 1.5, factors), np.eye(factors)]
    mix /= np.linalg.norm(mix, axis=1, keepdims=True)
    root = np.linalg.cholesky(correlation := mix @ mix.T)
    loadings = np.eye(factors)[rng.integers(factors, size=count)]
    loadings = loadings + rng.choice([0, 0.3]) * rng.normal(size=loadings.shape)
    shares = rng.uniform(0.05, rng.choice([0.3, 0.7]), (count, 1))
    loadings *= np.sqrt(shares) / np.linalg.norm(loadings @ root, axis=1, keepdims=True)
    dof = rng.uniform(4, 12) if rng.random() < 0.2 * size else None

    def below(x: Array, probabilities: Array) -> Array:
        values = x[:, 1 : 1 + factors] @ (loadings @ root).T
        values = values + np.sqrt(1 - shares.T) * x[:, 1 + factors : 1 + factors + count]
        if dof is None:
            return values < ndtri(probabilities)
        scale = np.sqrt(stats.chi2.ppf(ndtr(x[:, :1].clip(max=8)), dof) / dof)
        return values < scale * np.where(probabilities > 0, stdtrit(dof, probabilities), -np.inf)

    def obligors(worse: Array, losses: Array, owners: Array) -> Obligors:
        barriers = ndtri(worse)
        if dof is not None:
            barriers = np.where(worse > 0, stdtrit(dof, worse), -np.inf)

        def states(x: Array) -> Array:
            scale = np.ones((len(x), 1, 1))
            if dof is not None:
                scale = np.sqrt(stats.chi2.ppf(ndtr(x[:, -1:, None].clip(-30, 8)), dof) / dof)
            values = x[:, :factors] @ (loadings @ root).T
            return _states((scale * barriers - values[..., None]) / np.sqrt(1 - shares))

        return Obligors(factors + (dof is not None), states, losses, owners)

    arguments = {"loadings": loadings, "factor_correlation": correlation, "dof": dof}
    return arguments, below, 1 + factors, obligors


def loadings(rng: np.random.Generator, size: float) -> Model:
    """Loans on any correlated factors, at times several to a borrower or with a random LGD."""
    count = round(np.exp(rng.uniform(np.log(2), np.log(100 * size))))
    arguments, below, leading, obligors = _asset_values(rng, count, size)
    owner = np.append(np.arange(count), rng.integers(count, size=rng.choice([0, count // 2 + 1])))
    pd, exposure = 10 ** rng.uniform(-3, -1.2, count), rng.lognormal(1, 1, len(owner))
    lgd, deviation = rng.choice([0.3, 0.45, 0.7], len(owner)), rng.choice([0, 0, 0.15, 0.3])

    def losses(x: Array) -> Array:
        found = below(x, pd)[:, owner] * 1.0
        if not deviation:
            return found * exposure * lgd
        (draw, loan), total = np.nonzero(found), lgd * (1 - lgd) / deviation**2 - 1
        ranks = ndtr(x[draw, leading + count + owner[loan]])
        found[draw, loan] = betaincinv((lgd * total)[loan], ((1 - lgd) * total)[loan], ranks)
        return found * exposure

    lost = lgd[:, None]
    if deviation:
        total = lost * (1 - lost) / deviation**2 - 1
        lost = betaincinv(lost * total, (1 - lost) * total, ndtr(_LGD_SCORES))
    by_state = np.stack([0 * lost, exposure[:, None] * lost], axis=1)
    arguments |= {"loadings": arguments["loadings"][owner], "lgd_std": deviation or None}
    return Model(
        lambda: qcvar.CreditPortfolio.from_loadings(
            pd[owner], losses=exposure, lgd=lgd, borrowers=owner, **arguments
        ),
        losses,
        leading + count * (1 + bool(deviation)),
        leading,
        np.ones(len(owner)),
        rng.choice([0.95, 0.99, 0.999]),
        obligors=obligors(pd[:, None], by_state, owner),
    )


def migration(rng: np.random.Generator, size: float) -> Model:
    """Bonds whose ratings move, some of them held short."""
    count, states = round(np.exp(rng.uniform(0, np.log(60 * size)))), int(rng.integers(3, 9))
    arguments, below, leading, obligors = _asset_values(rng, count, size)
    steps = np.abs(np.arange(states - 1)[:, None] - np.arange(states))
    moves = rng.uniform(0.5, 1.5, steps.shape) * rng.uniform(0.08, 0.3) ** steps
    moves = np.maximum(moves, 3e-4) * (rng.random(steps.shape) > 0.1 * (steps > 1))
    moves /= moves.sum(axis=1, keepdims=True)
    rating, prices = rng.integers(states - 1, size=count), 1 - 0.6 * np.linspace(0, 1, states) ** 3
    values, each = np.outer(rng.lognormal(1, 0.8, count), prices), np.arange(count)

    worse = [moves[rating, k:].sum(axis=1).clip(max=1 - 1e-16) for k in range(1, states)]
    by_state = (values[each, rating][:, None] - values)[..., None]

    def losses(x: Array) -> Array:
        return values[each, rating] - values[each, sum(below(x, share) for share in worse)]

    names = [f"R{k}" for k in range(states)]
    transitions = DataFrame(moves, names[:-1], names)
    return Model(
        lambda: qcvar.MigrationPortfolio(
            [names[k] for k in rating], values, transitions, **arguments
        ),
        losses,
        leading + count,
        leading,
        rng.choice([1.0, -1.0], count, p=[0.8, 0.2]) if rng.random() < 0.3 else np.ones(count),
        rng.choice([0.95, 0.99, 0.999]),
        obligors=obligors(np.column_stack(worse), by_state, each),
    )


def _stocks(rng: np.random.Generator, most: int) -> tuple[Array, Array, Any, Callable]:
    count, common = int(rng.integers(1, most + 1)), int(rng.integers(1, most + 1))
    loadings = np.hstack([rng.normal(0.5, 0.6, (count, common)) / common**0.5, np.eye(count)])
    loadings *= rng.uniform(0.005, 0.02, (count, 1))
    mean, dof = rng.normal(0, 5e-4, count), rng.choice([None, None, 3.0, 5.0])

    def returns(x: Array) -> Array:
        x = x[:, : loadings.shape[1]]
        return mean + (x if dof is None else _student(x, dof) * (1 - 2 / dof) ** 0.5) @ loadings.T

    return mean, loadings, dof, returns


def factors(rng: np.random.Generator, size: float) -> Model:
    """Stocks on normal or Student-t factors, long and short."""
    mean, loadings, dof, returns = _stocks(rng, max(round(10 * size), 2))
    weights = rng.normal(1, rng.choice([0, 1.5]), len(mean)) / len(mean)
    return Model(
        lambda: qcvar.FactorModel(mean, loadings, dof=dof),
        lambda x: -returns(x),
        loadings.shape[1],
        loadings.shape[1],
        weights,
        rng.choice([0.9, 0.95, 0.99, 0.999]),
        is_heavy=dof is not None,
    )


def options(rng: np.random.Generator, size: float) -> Model:
    """Stocks with calls and puts, some far out of the money, some under a shock to volatility."""
    mean, loadings, dof, returns = _stocks(rng, max(round(8 * size), 2))
    volatility, shock, held = np.linalg.norm(loadings, axis=1), rng.choice([0, 0.2]), []
    for number in range(rng.integers(1, 5)):
        i, sign, away = rng.integers(len(mean)), rng.choice([-1, 1]), rng.choice([0, 1, 3.3, 4])
        size_held = rng.choice([-1, 1]) if away < 3 else -rng.choice([10, 100])
        expiry = rng.choice([1, 10]) if away < 3 else 1
        held.append((number, i, sign, 1 + sign * away * volatility[i], expiry, size_held))

    def losses(x: Array) -> Array:
        moves, columns = returns(x), []
        for _, i, sign, strike, expiry, _ in held:
            price = np.maximum(1 + moves[:, i], 1e-200)
            value = np.maximum(sign * (price - strike), 0)
            if expiry > 1:
                s = volatility[i] * (expiry - 1) ** 0.5 * np.exp(shock * x[:, -1] - shock**2 / 2)
                d = np.log(price / strike) / s + s / 2
                value = sign * (price * ndtr(sign * d) - strike * ndtr(sign * (d - s)))
            columns.append(0.001 - value)
        return np.column_stack([-moves, *columns])

    def build() -> Any:
        contracts = [
            qcvar.Option(str(i), "call" if sign > 0 else "put", strike, 0.001, f"o{n}", expiry)
            for n, i, sign, strike, expiry, _ in held
        ]
        model = qcvar.FactorModel(mean, loadings, dof=dof)
        return qcvar.with_options(model, contracts, volatility_shock=shock)

    weights = np.append(np.ones(len(mean)), [option[-1] for option in held]) / len(mean)
    count = loadings.shape[1] + 1
    alpha = rng.choice([0.95, 0.99])
    return Model(build, losses, count, count, weights, alpha, is_heavy=dof is not None)


def _law(rng: np.random.Generator) -> tuple[Any, Callable[[Array], Array]]:
    """Return a law as the package takes it, and as a function of a normal number."""
    spread, tail = rng.uniform(0.5, 1.3), rng.uniform(2.2, 4)
    return [
        ("normal", lambda x: x),
        (stats.lognorm(spread), lambda x: np.exp(spread * x)),
        (stats.t(tail + 0.5), lambda x: _student(x, tail + 0.5)),
        (stats.pareto(tail), lambda x: ndtr(-x) ** (-1 / tail)),
        ({-1: 0.3, 0: 0.69, 9: 0.01}, lambda x: 9 * (x > ndtri(0.99)) - 1.0 * (x < ndtri(0.3))),
    ][rng.choice(5, p=[0.5, 0.15, 0.15, 0.1, 0.1])]


def _position(rng: np.random.Generator, laws: list, name: str) -> tuple[Any, Callable]:
    """Return a position, and its loss from all factors' values and its own normal number."""
    i, j = rng.integers(len(laws), size=2)
    (law, own_of), size, slope = _law(rng), rng.lognormal(0, 0.7), rng.normal(0.7, 0.6)
    kind, rarity = rng.integers(7), rng.uniform(2, 4.6)
    far, own_far = (float(of(np.array(rarity))) for of in (laws[j][1], own_of))
    # A rare loss is sized so that it matters to CVaR, and does not swamp it.
    large = size * min(0.01 / ndtr(-rarity), 2000)
    loss = [
        lambda a, b, own: size * (slope * a + own),
        lambda a, b, own: slope * a + large * np.maximum(b - far, 0) / max(far, 1),
        lambda a, b, own: slope * a + large * np.maximum(own - own_far, 0) / max(own_far, 1),
        lambda a, b, own: slope * a + large / 3 * (b > far),
        lambda a, b, own: size * np.abs(slope * a + 0.5 * own),
        lambda a, b, own: size * np.exp(np.minimum(0.4 * a, 3)) * np.abs(own),
        lambda a, b, own: large / 3 * own,
    ][kind]

    def probability(factor: Array) -> Array:
        return ndtr(0.4 * np.tanh(factor / 3) * 3 - rarity)

    def given(own: Any = 0.0, **z: Array) -> Array:
        return loss(z[f"f{i}"], z[f"f{j}"], own)

    def plain(z: list[Array], x: Array) -> Array:
        return loss(z[i], z[j], ndtr(x) < probability(z[j]) if kind == 6 else own_of(x))

    if kind == 6:
        position = qcvar.Position(
            name, lambda own: loss(0, 0, own), None, lambda **z: probability(z[f"f{j}"])
        )
        return position, plain
    return qcvar.Position(name, given, None if kind in (1, 3) else law), plain


def own_losses(rng: np.random.Generator, size: float) -> Model:
    """A user's own functions: far strikes, jumps, rare claims and heavy tails."""
    laws = [_law(rng) for _ in range(rng.choice([1, 1, 2, 3, 5, 9]))]
    count = rng.choice([1, 2, 3, 5, round(30 * size)])
    positions, plain = zip(*(_position(rng, laws, f"p{n}") for n in range(count)), strict=True)

    def losses(x: Array) -> Array:
        z = [of(x[:, k]) for k, (_, of) in enumerate(laws)]
        return np.column_stack([f(z, x[:, len(laws) + n]) for n, f in enumerate(plain)])

    return Model(
        lambda: qcvar.Book({f"f{k}": law for k, (law, _) in enumerate(laws)}, positions),
        losses,
        len(laws) + count,
        len(laws) + count,
        np.ones(count),
        rng.choice([0.95, 0.99, 0.999]),
    )


FAMILIES = {
    f.__name__: f
    for f in (credit, sectors, copula, factors, options, own_losses, loadings, migration)
}

#: A family's place here is part of its seeds.
ALL_FAMILIES = FAMILIES | {"safe_loans": safe_loans}
