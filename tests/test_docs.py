import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(), flags=re.S))
}


@pytest.mark.filterwarnings("ignore::qcvar_qiskit.QcvarWarning")
@pytest.mark.parametrize("page", PAGES)
def test_the_code_on_a_page_runs(page, prices, tmp_path, monkeypatch):
    prices.to_csv(tmp_path / "prices.csv")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in PAGES[page]:
        exec(block, names)
    assert "qcvar" in names
