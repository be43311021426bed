"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

import stochco as sc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


@pages
@pytest.mark.filterwarnings("ignore::stochco.errors.StochcoWarning")
@pytest.mark.slow
def test_examples(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {}
    for block in re.finditer(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        language, body = block.groups()
        if language == "python":
            exec(body, scope)
        elif language == "toml":
            named = re.findall(r"`([\w-]+\.toml)`", text[: block.start()])
            (file := Path(named[-1] if named else "example.toml")).write_text(body, encoding="utf-8")
            if "[study]" in body:
                assert cli("sweep", file)[0] == 0
            elif "[compartments]" in body:
                assert sc.load(file).compartments
        elif language == "sh":
            for line in re.findall(r"(?m)^stochco (?!explore|.*\b(?:MODEL|FILE|\w+\.xml|--map)\b)(.*)", body):
                status, _, err = cli(*shlex.split(line, comments=True))
                assert status == 0, err


@pages
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / (target or page.name)
        assert file.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_the_api_page_names_every_export():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert set(sc.__all__) <= listed
