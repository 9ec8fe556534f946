import re

from qcvar_qiskit import demo


def test_the_demo_tells_its_story(capsys):
    demo.main()
    text = " ".join(capsys.readouterr().out.split())
    assert "backend aer" in text and "it holds the exact answer" in text
    assert float(re.search(r"is ([\d.]+) times as wide", text)[1]) > 1
    first, last = map(float, re.search(r"fell from ([\d.]+)% to ([\d.]+)%", text).groups())
    assert first > 2 * last and "converged yes" in text
