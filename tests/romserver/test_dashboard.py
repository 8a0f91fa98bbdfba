"""The dashboard in headless Chromium, against the real stack."""

import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from romcore.bundle.file import save_bundle
from romserver.keys import Keys
from tests.helpers import Stack, free_port, need, wait_until

pytestmark = pytest.mark.slow
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    need(shutil.which("chromium"), "chromium")
    with sync_playwright() as playwright:
        flags = [*QUIET, "--enable-unsafe-swiftshader"]
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1100, "height": 700}) as context:
        page, errors, urls = context.new_page(), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: urls.append(request.url))
        yield page
    assert errors == []
    assert all(url.startswith(("http://127.0.0.1:", "blob:")) for url in urls)


def solved(page):
    expect(page.locator("#state")).to_contain_text("Solved")


def picture(page):
    return imread(io.BytesIO(page.locator(".stage").screenshot()))[:, :, :3]


def test_the_pixel_under_the_pointer_shows_the_cells_value(page, stack, airfoil):
    page.goto(f"{stack.url}/#model=airfoil&p.mach=2.55")
    solved(page)
    pressure, stage = (
        airfoil.predictor.predict({"mach": 2.55}).field("p"),
        page.locator("#field").bounding_box(),
    )
    scale = stage["height"] / 2.5
    for x, y in [(0.3, 0.21), (1.8, -0.9)]:
        pixel = round(stage["width"] / 2 + (x - 1) * scale), round(stage["height"] / 2 - y * scale)
        page.mouse.move(stage["x"] + pixel[0], stage["y"] + pixel[1])
        value, cell = re.fullmatch(
            r"p = (\S+) in cell (\d+)", page.locator("#readout").inner_text()
        ).groups()
        assert airfoil.truth.mesh.geometry.cell_centres[int(cell), :2] == pytest.approx(
            [x, y], abs=0.15
        )
        assert float(value) == pytest.approx(pressure[-1, int(cell)], rel=1e-4)
        low, _, high = map(float, page.locator("#ticks span").all_inner_texts())
        expected = colormaps["viridis"]((float(value) - low) / (high - low))[:3]
        assert picture(page)[pixel[1], pixel[0]] == pytest.approx(expected, abs=0.04)
    assert page.locator("#plots h2").all_text_contents() == ["Drag", "Lift", "Probe", "Residual"]
    expect(page.locator("#estimate")).to_contain_text("%")


def test_the_keyboard_drives_it_and_the_url_holds_the_view(page, stack):
    page.goto(f"{stack.url}/#model=airfoil")
    solved(page)
    last = picture(page)
    page.locator("#scrub").press("Home")
    page.locator("#play").press("Enter")
    expect(page.locator("#clock")).not_to_contain_text("step 0")
    page.locator("#scrub").press("Home")
    page.locator("#scrub").press("PageUp")
    page.locator("#samples").press("Space")
    for key in ("+", "+", "ArrowLeft"):
        page.locator("#field").press(key)
    expect(page).to_have_url(re.compile(r"camera=-0\.\d+%2C0%2C1\.56"))
    expect(page).to_have_url(re.compile("step=12"))
    page.locator("#field").blur()
    before = picture(page)[60:]
    assert np.abs(before - last[60:]).mean() > 0.005
    assert (
        np.abs(before - np.array([255, 90, 79]) / 255).max(axis=2) < 0.02
    ).sum() > 100  # the sample
    page.reload()
    solved(page)
    assert np.abs(picture(page)[60:] - before).mean() < 1e-3
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 380


def test_a_dragged_slider_leaves_one_job_and_warnings_and_failures_show(page, stack):
    jobs = []
    page.on("response", lambda r: jobs.append(r.headers["location"]) if r.status == 202 else None)
    page.goto(f"{stack.url}/#model=airfoil")
    solved(page)
    page.get_by_label("mach", exact=True).evaluate(
        """async (slider) => { for (let i = 0; i <= 60; i++) {
            slider.value = 2 + i / 60; slider.dispatchEvent(new Event("input"));
            await new Promise((resolve) => setTimeout(resolve, 4)); } }"""
    )
    expect(page).to_have_url(re.compile(r"p\.mach=3"))
    solved(page)
    assert len(jobs) > 1
    wait_until(lambda: sum(stack.http.get(job).status_code == 200 for job in jobs) == 1)
    assert stack.http.get(jobs[-1]).json()["parameters"] == {"mach": 3}
    for value, kind, words in [
        ("3.4", "warning", "outside the trained range"),
        ("0.05", "error", "at step"),
    ]:
        page.get_by_label("mach, exactly").fill(value)
        page.get_by_label("mach, exactly").press("Enter")
        expect(page.locator(f"#notices .{kind}")).to_contain_text(words)


def test_the_schedule_editor(page, stack):
    page.goto(f"{stack.url}/#model=manoeuvre&p.mach=2.3")
    solved(page)
    held = picture(page)
    page.get_by_label("Vary in time").check()
    page.get_by_label("Value 5").fill("2.45")
    page.get_by_label("Value 5").press("Enter")
    expect(page).to_have_url(re.compile(r"0\.6%3A2\.45"))
    solved(page)
    assert (np.abs(picture(page) - held).max(axis=2) > 0.01).mean() > 0.02
    page.get_by_label("Time 2").fill("0.5")
    page.get_by_label("Time 2").press("Enter")
    expect(page.locator("#notices .error")).to_contain_text("times must increase")


def test_a_sweep_is_plotted_saved_and_opened(page, stack):
    page.goto(f"{stack.url}/#page=sweep&model=airfoil")
    page.get_by_label("Count", exact=True).fill("5")
    page.get_by_role("button", name="Run sweep").click()
    expect(page.locator("svg circle")).to_have_count(5)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert len(download.value.path().read_text().splitlines()) == 6
    page.locator("svg circle").nth(1).click()
    solved(page)
    expect(page.get_by_label("mach, exactly")).to_have_value("2.25")


def test_three_dimensions_show_a_slice_and_the_deformed_body(page, stack, client, ahmed):
    client.publish(ahmed.bundle)
    pictures = []
    for slant in (15, 30):
        page.goto("about:blank")
        with page.expect_response(re.compile("/snapshots")) as streamed:
            page.goto(f"{stack.url}/#model=ahmed&p.slant={slant}&step=0")
        solved(page)
        assert "view=surface%3Abody" in streamed.value.url
        pictures.append(picture(page))
    changed = (
        np.abs(pictures[0] - pictures[1]).max(axis=2) > 0.02
    )  # at step 0 only the shape differs
    assert 0.002 < changed.mean() < 0.2


def test_a_key_is_asked_for_names_stay_text_and_a_lost_server_shows(page, tmp_path, airfoil):
    markup = '<img src=x onerror="throw 1">'
    save_bundle(
        replace(airfoil.predictor.model, card=airfoil.card | {"notes": [markup]}),
        tmp_path / "m.rom",
    )
    secret = Keys(tmp_path / "keys.json").create("me", ["read", "predict", "publish"])
    with Stack(tmp_path, workers=0, port=free_port()) as stack:
        stack.http.post(
            "/v1/models",
            content=(tmp_path / "m.rom").read_bytes(),
            headers={"Authorization": f"Bearer {secret}"},
        )
        page.goto(f"{stack.url}/#page=model")
        for key, hint in (("wrong", "this tab only"), (secret, "not accepted")):
            expect(page.locator("#key-hint")).to_contain_text(hint)
            page.locator("#key").fill(key)
            page.locator("#key").press("Enter")
        expect(page.locator("main")).to_contain_text(markup)
        expect(page.locator("main")).to_contain_text("Autoencoder (floor)")
    page.get_by_role("link", name="Sweep").click()
    expect(page.locator("#banner")).to_contain_text("connection to the server is lost")
