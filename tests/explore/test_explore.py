import json
import re
import shlex
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest

import stochco as sc
from stochco.explore import diagram as diagrams
from stochco.explore.view import Choice, compute

MARKUP = "<b id='bold'>Bold</b> &amp; $$x$$ **stars**"


def repeated(cli, command):
    status, out, err = cli(*shlex.split(command)[1:], "--json", "-q")
    assert status == 0, err
    (fate,) = json.loads(out)["pathogens"].values()
    return tuple(fate["extinction_probability"].values())


@pytest.mark.parametrize("seed", range(3))
def test_the_command_gives_the_same_number(cli, seed):
    rng = np.random.default_rng(seed)
    changes = {"beta": str(rng.uniform(3.2, 4))}
    view = compute(Choice("sis-treatment", "outbreak", changes, rng.uniform(1, 3), seed + 2, 7.5))
    assert view.paths[0, 0] == seed + 2
    assert 0 < view.probability[0] < 1
    assert repeated(cli, view.command) == view.probability


def test_the_command_repeats_leaping_runs(cli):
    view = compute(Choice("sis", scale=1e4, infections=1, until=20))
    assert "--method hybrid" in view.command and any("approximation" in note for note in view.notes)
    assert abs(view.probability[0] - 1 / 2) < 4 * np.sqrt(1 / 4 / len(view.paths))
    assert repeated(cli, view.command) == view.probability


def test_the_probability_is_kendalls():
    view = compute(Choice("birth-death", infections=3, until=5))
    growth = np.exp(0.2 * 5)
    exact = ((growth - 1) / (1.2 * growth - 1)) ** 3
    assert abs(view.probability[0] - exact) < 4 * np.sqrt(exact * (1 - exact) / len(view.paths))
    assert view.ode[-1] == pytest.approx(3 * growth, rel=1e-5)


def test_work_is_bounded_and_said():
    view = compute(Choice("sis-treatment", "endemic", scale=2))
    assert len(view.paths) < 1000
    assert any(f"makes {len(view.paths)} runs" in note for note in view.notes)
    with pytest.raises(sc.ModelError, match="too much work.*stochco run sis "):
        compute(Choice("sis", until=1e7))


def test_the_diagram_is_kept_and_scaled(monkeypatch):
    assert diagrams.leading_parameter(sc.load("sis"), "disease") == "beta"
    diagrams.diagram(Choice("sis"), "beta")
    gamma = sc.load("sis").parameters["gamma"]
    with monkeypatch.context() as patch:
        patch.setattr(diagrams, "bifurcation", lambda *_, **__: pytest.fail("It was computed again."))
        found = diagrams.diagram(Choice("sis", changes={"beta": str(gamma)}, scale=7, infections=2), "beta")
    assert found.value == gamma
    wide = diagrams.diagram(Choice("sis", changes={"beta": "20"}, scale=7), "beta")
    stability, x, y = max(wide.stretches, key=lambda stretch: stretch.y.max())
    assert stability == "stable" and x.max() >= 20
    assert y == pytest.approx(700 * (1 - gamma / x), abs=1e-3)


def test_mistakes_stop_the_command_in_words(cli, monkeypatch):
    assert "Did you mean 'beta'" in cli("explore", "sis", "--set", "betta=1", "--no-browser")[2]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = cli("explore", "--port", taken.getsockname()[1], "--no-browser")
    assert status == 2 and "Give another --port" in err
    monkeypatch.setitem(sys.modules, "panel", None)
    assert "'explore' extra" in cli("explore", "--no-browser")[2]


@pytest.fixture
def address(tmp_path):
    text = sc.dumps(sc.load("sis-treatment"))
    file = tmp_path / "my model.toml"
    file.write_text(re.sub(r"(?m)^description = .*", f'description = "{MARKUP}"', text), encoding="utf-8")
    command = [sys.executable, "-m", "stochco", "explore", file, "--set", "beta=2.5", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        finally:
            server.kill()


@pytest.mark.skipif(not shutil.which("chromium"), reason="There is no chromium on PATH.")
@pytest.mark.slow
def test_the_page_in_a_browser(address, cli):
    api = pytest.importorskip("playwright.sync_api")
    outside, faults = [], []

    def refuse(route):
        outside.append(route.request.url)
        route.abort()

    def shows(name, text):
        api.expect(page.locator(f".{name} span")).to_contain_text(text, timeout=90_000)

    def enter(name, text):
        page.locator(f".dial-{name} input").fill(text)
        page.keyboard.press("Enter")

    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 860})
        page.route(lambda url: not url.startswith(address), refuse)
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(address)
        shows("command", "--set beta=2.5 ")
        shows("about", MARKUP)
        assert page.locator("#bold").count() == 0

        page.locator(".dial-beta .noUi-base").click()
        shows("command", "--set beta=3.7")
        enter("infections", "500")
        shows("error", "too few in 'S' for 500 infections")
        api.expect(page.locator(".headline")).to_be_hidden()
        enter("infections", "2")
        shows("command", "--start S=98 --start I=2")
        shows("status", "Up to date")
        shows("headline", f"= {repeated(cli, page.locator('.command span').inner_text())[0]:.4g} (95%")
        api.expect(page.locator(".bk-Figure:visible")).to_have_count(3)

        page.get_by_label("Scenario").select_option(label="outbreak")
        shows("command", "--scenario outbreak --until 20")
        page.get_by_label("Model").select_option(label="sis")
        shows("command", "stochco run sis --until 50")
        browser.close()
    assert outside == [] and faults == []
