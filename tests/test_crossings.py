"""A seeded slice of ``python -m benchmarks.crossings``, and checks that it leaves nothing out."""

import ast
import inspect
from dataclasses import fields, is_dataclass, replace
from itertools import islice
from pathlib import Path

import pytest

import benchmarks.crossings
import qcvar_qiskit as qcvar
from benchmarks.crossings.calls import CALLS, arguments_of, flags_of
from benchmarks.crossings.cases import Case
from benchmarks.crossings.checks import faults_of
from benchmarks.crossings.choices import ARGUMENTS, CHOICES, MARKET, is_command
from benchmarks.crossings.laws import try_row
from benchmarks.crossings.planning import Planner, kinds_for, with_needs
from benchmarks.crossings.speed import SLOW, completed, quick_to_drop
from qcvar_qiskit.cli.arguments import build_parser
from qcvar_qiskit.optimize.objectives import Objective

QUICK = {"prices", "pnl", "ticks", "weighted", "exact", "phase", "iqae"}
NOT_IN_THE_SLICE = SLOW | {("measure", "evar"), ("cluster", "given")}
NOT_IN_THE_SLICE |= {k for k in CHOICES if k[0] in ("market", "estimator") and k[1] not in QUICK}
NOT_IN_THE_SLICE |= {key for key, choice in CHOICES.items() if "prices" not in choice.kinds} - {
    ("market", kind) for kind in QUICK
}


def cases_of(call, choices, folder):
    """Yield a case for each choice alone, on a market and by each route that can say it."""
    for choice in choices:
        for route in ({}, {"route": "command"}):
            row = with_needs(route, [choice.key])
            kinds = kinds_for(call, row)
            if kinds:
                kind = "prices" if "prices" in kinds else "loans" if "loans" in kinds else kinds[0]
                yield Case(call, completed(call, {"market": kind} | row), folder, 1)


def flags_given(case):
    words = case.words()
    parser = build_parser()
    given, plain = (vars(parser.parse_args(each)) for each in (words, words[:1]))
    return {name for name in plain if given[name] != plain[name]}


@pytest.fixture(scope="module")
def market_cases(tmp_path_factory):
    return list(cases_of(CALLS["risk"], MARKET, tmp_path_factory.mktemp("markets")))


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """Returns the cases of each argument, in the first call that takes it and in a command."""
    folder, found, seen = tmp_path_factory.mktemp("arguments"), [], set()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("benchmarks.crossings.cases.cluster_address", lambda: "tcp://localhost:1")
        for call in CALLS.values():
            choices = [c for c in call.choices if c in ARGUMENTS and c.key not in seen]
            seen |= {choice.key for choice in choices if call.command}
            for case in cases_of(call, choices, folder):
                found.append(
                    (case, flags_given(case) if is_command(case.row) else case.python_options())
                )
    return found


def test_every_public_call_about_a_market_is_crossed():
    public = [getattr(qcvar, name) for name in qcvar.__all__]
    of_markets = {
        item
        for item in public
        if callable(item) and "market" in getattr(item, "__annotations__", ())
        if inspect.isfunction(item)
    }
    crossed = {function for call in CALLS.values() for function in call.functions}
    assert of_markets - crossed == {qcvar.with_options}


@pytest.mark.parametrize("name", CALLS)
def test_every_argument_of_a_call_has_a_choice(name):
    call = CALLS[name]
    parameters = {choice.parameter for choice in call.choices}
    assert call.arguments - {"constraints"} <= parameters | call.without | call.fixed.keys()


def test_every_field_of_the_constraints_and_objectives_is_given(cases):
    given = set()
    for _, options in cases:
        for item in filter(is_dataclass, options.values() if isinstance(options, dict) else ()):
            given |= {f.name for f in fields(item) if getattr(item, f.name) is not f.default}
    kinds = [getattr(qcvar, name) for name in qcvar.__all__]
    kinds = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Objective)]
    assert {f.name for kind in (qcvar.Constraints, *kinds) for f in fields(kind)} <= given


def test_every_argument_of_the_readers_is_given(market_cases):
    given = {name for case in market_cases for name in case.market.reading}
    assert arguments_of(qcvar.load_scenarios, qcvar.load_credit) <= given


def test_every_flag_of_every_command_is_given(market_cases, cases):
    given = {n for case in market_cases if is_command(case.row) for n in flags_given(case)}
    given |= {name for case, flags in cases if is_command(case.row) for name in flags}
    commands = build_parser()._subparsers._group_actions[0].choices.keys() - {"resume"}
    assert commands == {call.command for call in CALLS.values()} - {None}
    assert {name for command in commands for name in flags_of(command)} <= given


@pytest.mark.parametrize("name", CALLS)
def test_some_rows_are_right_or_refused(name):
    call, outcomes = CALLS[name], []
    wanted = 1 if call.command in ("frontier", "sweep", "resources") else 2
    for row in islice(Planner(call, seed=0, without=NOT_IN_THE_SLICE, size=6).random_rows(), 30):
        row = completed(call, row)
        outcomes.append(try_row(call, row, min(quick_to_drop(call, row), default=None)))
        if sum(outcome.refusal is None for outcome in outcomes) == wanted:
            break
    assert [(outcome.row, outcome.faults) for outcome in outcomes if outcome.faults] == []
    assert sum(outcome.refusal is None for outcome in outcomes) == wanted


@pytest.mark.parametrize("kind", ["factor", "loans", "bonds", "periods", "weighted", "book"])
def test_each_sort_of_market_is_right_in_any_order(kind):
    row = {"market": kind, "weights": "by name", "gradient": "True", "reference": "False"}
    outcome = try_row(CALLS["risk"], row | dict.fromkeys(["reorder", "split", "unheld"], "given"))
    assert (outcome.refusal, outcome.faults) == (None, [])


def test_a_ratio_whose_first_portfolio_earns_nothing_does_not_fail():
    row = {"market": "prices", "objective": "ratio", "max_assets": "3", "measure": "evar"}
    row |= {"total_weight": "neutral", "min_weight": "short", "benchmark": "in shares"}
    row |= dict.fromkeys(["shares", "unheld", "reorder"], "given")
    assert try_row(CALLS["backtest"], completed(CALLS["backtest"], row)).faults == []


def test_a_neutral_ratio_on_few_assets_is_the_best_beside_a_twin():
    row = {"market": "prices", "objective": "ratio", "max_assets": "3"}
    row |= {"total_weight": "neutral", "min_weight": "short"}
    row |= dict.fromkeys(["min_position", "horizon", "overlap", "split", "unheld"], "given")
    outcome = try_row(CALLS["backtest"], completed(CALLS["backtest"], row))
    assert (outcome.refusal, outcome.faults) == (None, [])


def test_a_wrong_optimum_is_caught(tmp_path):
    row = {"market": "prices", "estimator": "exact", "total_weight": "1000000.0"}
    case = Case(CALLS["optimum"], row | {"benchmark_returns": "series"}, tmp_path, 1)
    right = case.run()
    assert faults_of(right, case.mandate) == []
    assert faults_of(replace(right, cvar=right.cvar.times(1.001)), case.mandate)
    held_back = Case(case.call, case.row | {"min_weight": "by name"}, tmp_path, 1).run()
    assert any("is beaten" in fault for fault in faults_of(held_back, case.mandate))


def test_the_truth_shares_no_code_with_the_package():
    for name in ("truth.py", "tables.py", "credit.py"):
        source = Path(benchmarks.crossings.__file__).with_name(name).read_text()
        assert "qcvar" not in ast.unparse(ast.parse(source))
