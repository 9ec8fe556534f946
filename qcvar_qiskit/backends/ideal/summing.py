"""Runs a :class:`SumProblem` on the common registers and the loss, one position at a time.

Each distinct block's gates run once, on the basis states of its own qubits. That shows what the
block does: with which probabilities it loads, or by how much it moves the loss. Those maps are then
applied to the whole array.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from qcvar_qiskit.backends.ideal.branches import Branches, register
from qcvar_qiskit.backends.ideal.evolution import Evolver
from qcvar_qiskit.checks import Floats
from qcvar_qiskit.circuits.fingerprint import is_edited
from qcvar_qiskit.circuits.gates.lookup import LookupGate
from qcvar_qiskit.circuits.problem import Block, number_on
from qcvar_qiskit.circuits.summation import Chain, PositionBlocks, SumProblem
from qcvar_qiskit.sums import Integers, Term
from qcvar_qiskit.sums.far_tail import FarTailLaw
from qcvar_qiskit.sums.law import SumLaw

#: A wider loss register is not held as an array.
_MOST_LOSS_QUBITS = 27

#: A profile's probability below this may come from losses that a plain transform cannot show.
_LEAST_SURE = 1e-6

#: An adder is tried from each of these losses, as bit patterns; it has to move them all alike.
_STARTS = (0, -1, 0x5555_5555, 0x2AAA_AAAA)


class NotASumError(Exception):
    """The problem has to be run branch by branch."""


def _basis(qubits: Sequence[int]) -> Branches:
    return register(qubits, np.arange(1 << len(qubits)), np.ones(1 << len(qubits)))


def _select(states: Integers, within: Sequence[int], qubits: Sequence[int]) -> Integers:
    """Return the number on some qubits in basis states of more."""
    return number_on(states, map(within.index, qubits))


class Summer:
    """Finds the objective probability of sum problems, and keeps the work of the last chain.

    Args:
        load: Returns the branches that a block makes of fresh qubits.
    """

    def __init__(self, evolver: Evolver, load: Callable[[Block], Branches]) -> None:
        self._evolver, self._load = evolver, load
        self._by_block: WeakKeyDictionary[Block, Any] = WeakKeyDictionary()
        self._chain: Chain | None = None
        self._checked: SumProblem | None = None
        self._hits: tuple[Any, Floats] = None, np.zeros(0)
        self._sampler: tuple[Any, Any] = None, None
        self._marginal: tuple[bytes, Floats] = b"", np.zeros(0)

    def probability(self, problem: SumProblem) -> float:
        """Return the objective's probability, or raise ``NotASumError``."""
        if problem.chain is not self._chain:
            self._take(problem.chain)
        weights = self._row_probabilities(problem.loaders)
        if self._law is not self._plain and self._marginal[0] != weights.tobytes():
            self._use(self._plain)
        found = self._by_law(problem, weights)
        if found < _LEAST_SURE and self._law is self._plain and len(problem.ladder) == 1:
            self._use(FarTailLaw(self._plain, weights))
            self._marginal = weights.tobytes(), self._law.marginal(weights)
            found = self._by_law(problem, weights)
        return found

    def _by_law(self, problem: SumProblem, weights: Floats) -> float:
        if problem.position is None:
            return self._ending_probability(problem, weights)
        read = problem.rotation.data[:-2] if problem.rotation else ()
        law = self._hits_by(problem, weights, problem.position, read)
        return float(law @ self._rotated(problem.rotation) if problem.rotation else law.sum())

    def hits_by(self, problem: SumProblem, number: int, read: tuple[int, ...]) -> Floats:
        """Return the probability of a hit with each number on some qubits that a position reads."""
        if problem.chain is not self._chain or problem is not self._checked:
            self.probability(problem)  # That picks the law which suits it.
            self._checked = problem
        weights = self._row_probabilities(problem.loaders)
        return self._hits_by(problem, weights, problem.chain.positions[number], read)

    def _hits_by(
        self, problem: SumProblem, weights: Floats, position: PositionBlocks, read: tuple[int, ...]
    ) -> Floats:
        if self._hits[0] != (key := (problem.ending, problem.ladder)):
            self._hits = key, self._hit_probabilities(problem)
        term, (within, above) = self._terms[position], self._context[position]
        rows, law = np.arange(len(term.rows)), term.probabilities
        if problem.own_loader is not None:
            law = self._probabilities(problem.own_loader, position)
        joint = np.outer(weights, above).reshape(-1, 1) * term.at(law, rows)
        joint = joint * self._law.responses(self._hits[1], weights)[term]
        own, given = (
            [q for q in read if (q in position.own) == is_own] for is_own in (True, False)
        )
        numbers = _select(np.arange(joint.shape[1]), position.own, own)
        if not given:
            return np.bincount(numbers, joint.sum(axis=0), 1 << len(read)).astype(float)
        numbers = numbers | _select(rows, within, given)[:, None] << len(own)
        return np.bincount(numbers.ravel(), joint.ravel(), 1 << len(read)).astype(float)

    def draw(
        self,
        problem: SumProblem,
        registers: Sequence[tuple[int, ...]],
        count: int,
        rng: np.random.Generator,
    ) -> Integers:
        """Return the registers' states in so many hits of a problem for a tail's mass."""
        if problem.chain is not self._chain:
            self._take(problem.chain)
        if self._sampler[0] is not problem:
            hits, weights = (
                self._hit_probabilities(problem),
                self._row_probabilities(problem.loaders),
            )
            self._sampler = problem, self._plain.sampler(hits, weights)
        rows, outcomes = self._sampler[1].draw(count, rng)
        states = {position.own: outcomes[term] for position, term in self._terms.items()}
        states[problem.chain.common] = rows
        places = {qubit: (part, i) for part in states for i, qubit in enumerate(part)}

        def number(qubits: tuple[int, ...]) -> Integers:
            bits = (states[places[q][0]] >> places[q][1] & 1 for q in qubits)
            return sum((bit << i for i, bit in enumerate(bits)), 0 * rows)

        return np.array(
            [states[part] if part and part in states else number(part) for part in registers]
        )

    def _take(self, chain: Chain) -> None:
        states = len(chain.common) + sum(len(s.own) for s in chain.positions)
        states += sum(len(sector.own) for sector in chain.groups if sector.inner)
        if len(chain.loss) > _MOST_LOSS_QUBITS or states + 3 < len(chain.common) + len(chain.loss):
            raise NotASumError  # There are fewer branches than entries.
        self._chain, self._terms = None, dict[PositionBlocks, Term]()
        self._context: dict[PositionBlocks, tuple[tuple[int, ...], Floats]] = {}
        self._rows: dict[tuple[tuple[int, ...], ...], Integers] = {}
        self._moves: dict[int, Integers] = {}
        terms = [self._term(position, chain, chain.common, np.ones(1)) for position in chain.groups]
        self._plain, self._sampler = SumLaw(terms, 1 << len(chain.common)), (None, None)
        self._chain = chain
        self._use(self._plain)

    def _use(self, law: SumLaw | FarTailLaw) -> None:
        assert self._chain
        self._law, self._hits, loss = law, (None, np.zeros(0)), self._chain.loss
        self._marginal = b"", np.zeros(0)
        losses = (law.low + np.arange(law.size)) % (1 << len(loss))
        self._losses = register(loss, losses, np.ones(len(losses)))

    def _term(
        self, position: PositionBlocks, chain: Chain, within: tuple[int, ...], above: Floats
    ) -> Term:
        if (key := (within, position.given)) not in self._rows:
            self._rows[key] = _select(np.arange(1 << len(within)), within, position.given)
        probabilities = (
            np.ones((1, 1))
            if position.loader is None
            else self._probabilities(position.loader, position)
        )
        inner = tuple(
            self._term(s, chain, position.own + within, probabilities[0]) for s in position.inner
        )
        shifts = np.zeros((1, 1), dtype=np.int64) if inner else self._shifts(position, chain.loss)
        self._context[position] = within, above
        self._terms[position] = Term(probabilities, shifts, self._rows[key], inner)
        return self._terms[position]

    def _probabilities(self, loader: Block, position: PositionBlocks) -> Floats:
        """Return what a loader puts on a position's own qubits, by state of those that it reads."""
        if loader not in self._by_block:
            given = [q for q in loader.data if q not in position.own]
            if given:
                state = self._evolver.apply(_basis(given), loader.gate, loader.qubits)
            else:
                state = self._load(loader)
            size = 1 << len(loader.data)
            found = np.bincount(state.integers([*position.own, *given]), state.probabilities, size)
            self._by_block[loader] = found.reshape(-1, 1 << len(position.own))
        return self._by_block[loader]

    def _shifts(self, position: PositionBlocks, loss: tuple[int, ...]) -> Integers:
        """Return by how much a position's blocks move the loss, by state of what they read."""
        first, *others = blocks = position.adders
        if not others and id(first.gate) in self._moves:
            return self._moves[id(first.gate)]
        if any(is_edited(block.gate) for block in blocks):
            raise NotASumError
        read = position.own + (position.given if set(position.given) & set(first.qubits) else ())
        size, starts = 1 << len(loss), np.array(_STARTS) % (1 << len(loss))
        if isinstance(first.gate, LookupGate):
            if first not in self._by_block:
                self._by_block[first] = self._evolver.apply(_basis(read), first.gate, first.qubits)
            state, blocks, starts = self._by_block[first], tuple(others), starts[:1]
        else:
            states = (starts[:, None] << len(read) | np.arange(1 << len(read))).ravel()
            state = register((*read, *loss), states, np.ones(len(states)))
        for block in blocks:
            state = self._evolver.apply(state, block.gate, block.qubits)
        moves = (state.integers(loss).reshape(len(starts), -1) - starts[:, None]) % size
        if (moves != moves[0]).any():
            raise NotASumError
        # The register wraps round, but no position's moves are more than half of it apart.
        moves = moves[0, 0] + (moves[0] - moves[0, 0] + size // 2) % size - size // 2
        moves = moves.reshape(-1, 1 << len(position.own))
        if not others:
            self._moves[id(first.gate)] = moves
        return moves

    def _row_probabilities(self, loaders: Sequence[Block]) -> Floats:
        weights = np.ones(1)
        for loader in loaders:
            weights = np.outer(
                self._probabilities(loader, PositionBlocks((), loader.data, None)), weights
            ).ravel()
        return weights

    def _rotated(self, rotation: Block) -> Floats:
        """Return the probability of the objective in a flagged state, by state of what is read."""
        *read, flag, objective = rotation.data
        state = _basis(read)
        state = self._evolver.apply(
            state.updated({flag: state.ones}), rotation.gate, rotation.qubits
        )
        hits = state.probabilities * state.unpack(state.planes.get(objective, 0))
        return np.bincount(state.integers(read), hits, 1 << len(read)).astype(float)

    def _ending_probability(self, problem: SumProblem, weights: Floats) -> float:
        total = 0.0
        for probabilities, values in self._terminals(problem):
            if len(probabilities) > 1:
                total += float(self._law.marginal(weights * probabilities) @ values)
                continue
            if self._marginal[0] != weights.tobytes():
                self._marginal = weights.tobytes(), self._law.marginal(weights)
            total += float(probabilities[0] * (self._marginal[1] @ values))
        return total

    def _hit_probabilities(self, problem: SumProblem) -> Floats:
        """Return the probability of a hit by loss, but for a last rotation."""
        return np.sum(
            [probability[0] * found for probability, found in self._terminals(problem)], axis=0
        )

    def _terminals(self, problem: SumProblem) -> Iterator[tuple[Floats, Floats]]:
        """Yield for each state of the ending's registers its probability, and a hit's by loss."""
        assert self._chain
        ending, later = problem.ending, [*problem.ladder, *filter(None, [problem.rotation])]
        target = later[0].data[-2] if later else problem.objective_qubits[0]
        rungs = [(rung.data[:-2], self._rotated(rung)) for rung in problem.ladder]
        common, loss = self._chain.common, self._chain.loss
        loaders = [block for block in ending if not set(block.data) & set(loss)]
        rest = [block for block in ending if block not in loaders]
        owns = [tuple(q for q in block.data if q not in common) for block in loaders]
        tables = [
            self._probabilities(b, PositionBlocks((), own, None))
            for b, own in zip(loaders, owns, strict=True)
        ]
        for states in np.ndindex(*(table.shape[1] for table in tables)):
            probabilities, planes = np.ones(1), dict[int, int]()
            for table, own, value in zip(tables, owns, states, strict=True):
                probabilities = probabilities * table[:, value]
                planes |= {q: self._losses.ones * (value >> i & 1) for i, q in enumerate(own)}
            if not probabilities.any():
                continue
            state = self._losses.updated(planes)
            for block in rest:
                state = self._evolver.apply(state, block.gate, block.qubits)
            hits = state.unpack(state.planes.get(target, 0)).astype(float)
            for read, rotated in rungs:
                # A rung reads qubits of the loss first, and then the ending's own.
                varying = [q for q in read if q not in planes]
                start = sum(bool(planes.get(q)) << i for i, q in enumerate(read))
                hits *= rotated[start:][state.integers(varying)]
            yield probabilities, hits
