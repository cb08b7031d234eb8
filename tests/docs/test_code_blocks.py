"""Each page's Python blocks run as one script, as a reader who copies them in order would."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_in(page):
    """The page with its prose blanked, so that a traceback's line numbers are the page's."""
    lines, indent = [], None
    for line in page.splitlines():
        if indent is not None and line.strip() == "```":
            indent = None
        lines.append("" if indent is None else line[indent:])
        if indent is None and re.match(r"\s*```(python|py)\b", line):
            indent = line.index("`")
    return "\n".join(lines)


def test_only_python_blocks_are_taken():
    page = "a\n```sh\nls\n```\n```python\nx = 1\n```\n- b\n  ```python\n  y = 2\n  ```"
    taken = {i: line for i, line in enumerate(python_in(page).split("\n"), 1) if line}
    assert taken == {6: "x = 1", 10: "y = 2"}


SCRIPTS = {page.name: python_in(page.read_text(encoding="utf-8")) for page in PAGES}


@pytest.mark.parametrize("page", [name for name, script in SCRIPTS.items() if script.strip()])
def test_a_pages_code_runs(page, tmp_path):
    if "import torch" in SCRIPTS[page]:
        pytest.importorskip("torch")
    script = tmp_path / f"{Path(page).stem}_page.py"
    script.write_text(SCRIPTS[page], encoding="utf-8")
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=900
    )
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
