"""Runs the commands that the README's headlines name: ``python -m benchmarks.readme``."""

import re
import shlex
import subprocess
import sys

from benchmarks.charts import ROOT, print_table

#: For each command: where its headline has a figure, where the output has it, and how far apart
#: the two may be. Seeded figures differ only by rounding, unless another processor moves a run.
FIGURES = {
    "python -m benchmarks.credit race": [
        (r"takes ([\d,]+) queries", r"30 sectors.*?0\.04% \| phase \| (\S+)", 0.05),
        (r"([\d,]+) by importance", r"30 sectors.*?0\.04% \| importance \| (\S+)", 0.05),
        (r"is ([\d.]+)% off", r"30 sectors.*?\n\| 3 \| (\S+)", 0.02),
    ],
    "python -m benchmarks.clocks dimension": [
        (r"d\^([\d.]+) with the estimator", r"queries in d \| (\S+)", 0.02),
        (r"d\^([\d.]+) with an estimate", r"queries in d \| \S+ \| (\S+)", 0.02),
    ],
    "python -m benchmarks.peers optimize poor-start": [
        (r"already within ([\d.]+)%", r"the start's CVaR[^|]*\| (\S+)", 0.02),
        (r"a start (\d+)%", r"poor-start.*?the start's CVaR[^|]*\| (\S+)", 0.02),
        (r"to ([\d.]+)% above", r"poor-start.*?\| CVaR above[^|]*\| (\S+)", 0.05),
        (r"certify ([\d.]+)%", r"poor-start.*?certified gap[^|]*\| (\S+)", 0.05),
    ],
    "qcvar resources --model gaussian --size 10 --epsilon 1e-2 --seed 1": [
        (r"(\d+) logical", r"logical qubits +(\d+)", 0),
        (r"([\d,]+) physical", r"physical qubits +([\d,]+)", 0),
    ],
}


def headlines() -> dict[str, str]:
    """Return the text of each headline, by the command at its end."""
    section = (ROOT / "README.md").read_text().split("## Headline figures")[1].split("\n## ")[0]
    found = re.findall(r"^- (.*?)\(`([^`]*)`\)", section, re.S | re.M)
    return {command: " ".join(text.split()) for text, command in found}


def _number(pattern: str, text: str) -> float:
    found = re.search(pattern, text, re.S)
    return float(found[1].replace(",", "")) if found else float("nan")


def compare(command: str, output: str) -> list[tuple[float, float, bool]]:
    """Return each figure of a headline, that of its command's output, and whether they agree."""
    text, rows = headlines()[command], []
    for claim, result, share in FIGURES[command]:
        claimed, measured = _number(claim, text), _number(result, output)
        rows.append((claimed, measured, abs(claimed - measured) <= share * abs(measured)))
    return rows


def main() -> int:
    """Print the README's figures beside the measured ones; fail if any differ."""
    agree = True
    for command in headlines():
        words = shlex.split(command)
        arguments = words[1:] if words[0] == "python" else ["-m", "qcvar_qiskit", *words[1:]]
        run = subprocess.run(
            [sys.executable, *arguments], cwd=ROOT, check=True, capture_output=True, text=True
        )
        print(command, run.stdout, sep="\n", flush=True)
        print_table(["README", "measured", "agree"], rows := compare(command, run.stdout))
        agree &= all(row[-1] for row in rows)
    return 0 if agree else 1


if __name__ == "__main__":
    raise SystemExit(main())
