"""The examples in the documentation run, and it covers what the package exports."""

import re
from pathlib import Path

import pytest

from tests.contract.subjects import Traits, phases_of_auto, subjects

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), str(page), "exec"), {"__name__": "__main__"})


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "benchmarks" / "README.md"]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_every_optimizer_and_exemption_is_explained():
    text = " ".join(" ".join(page.read_text().split()) for page in PAGES)
    assert not [name for name in subjects() if f"`{name}" not in text]
    for name, traits in (subjects() | phases_of_auto()).items():
        assert bool(traits.rough) == (traits.accuracy_in_five > Traits.accuracy_in_five), name
        for reason in [*traits.exempt.values(), traits.rough]:
            assert reason in text, f"{name}: {reason}"
