"""The dashboard in headless Chromium, against the real stack."""

import io
import os
import re
import shutil
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

from romcore.io.bundle.file import save_bundle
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


def look(page, name):
    """Nothing may stick out at a phone's width. With SCREENSHOTS set, that folder gets pictures."""
    for width in (380, 1100):
        page.set_viewport_size({"width": width, "height": 700})
        page.wait_for_function(f"() => document.documentElement.scrollWidth <= {width}")
        if folder := os.environ.get("SCREENSHOTS"):
            page.wait_for_timeout(400)
            page.screenshot(path=f"{folder}/{name}-{width}.png", full_page=True)


def picture(page):
    return imread(io.BytesIO(page.locator(".stage").first.screenshot()))[:, :, :3]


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
            r"p \(Pa\) = (\S+) in cell (\d+)", page.locator("#readout").inner_text()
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
        expect(page.locator(f"#notices .{kind}").first).to_contain_text(words)
    assert page.locator("#plots output").all_inner_texts() == [""] * 4
    expect(page.locator("#estimate")).to_be_empty()


def test_clipping_is_marked_and_two_flows_compare_and_download(page, stack, airfoil):
    page.goto(f"{stack.url}/#model=airfoil&p.mach=2.8&b.mach=2.2&wall=airfoil&edges=1")
    solved(page)
    expect(page.locator("figure:visible")).to_have_count(3)
    highest = airfoil.predictor.predict({"mach": 2.8}).field("p")[-1].max()
    page.get_by_label("Highest colour").fill("2")
    page.get_by_label("Highest colour").press("Enter")
    expect(page.locator("figure").first).to_contain_text(f"{highest:.3g}"[:-1])
    expect(page).to_have_url(re.compile(r"range=[\d.]+%2C2\b"))
    page.locator("#field-name").select_option("Mach")
    expect(page.locator("figure").first).to_contain_text("Mach")
    page.locator("#field").press("ArrowUp")
    page.locator("#field").press("Enter")
    expect(page.locator("#probe")).to_contain_text("Probe at")
    expect(page.locator("#along")).to_be_visible()
    look(page, "flow")
    saved = {}
    for kind in ("Picture", "Table", "ParaView", "OpenFOAM"):
        with page.expect_download() as download:
            page.get_by_role("button", name=kind).click()
        saved[kind] = download.value.path()
    assert imread(saved["Picture"], "png").std() > 0.05
    assert len(saved["Table"].read_text().splitlines()) == 122
    assert "airfoil_000120.vtu" in zipfile.ZipFile(saved["ParaView"]).namelist()
    assert "constant/polyMesh/points" in zipfile.ZipFile(saved["OpenFOAM"]).namelist()


def test_a_slider_acts_on_a_live_flow(page, stack):
    page.goto(f"{stack.url}/#page=live&model=manoeuvre&p.mach=2.1")
    expect(page.locator("#state")).to_contain_text(re.compile(r"step [2-9]\d: mach 2.1$"))
    before = picture(page)
    page.get_by_label("mach", exact=True).press("End")
    expect(page.locator("#state")).to_contain_text(re.compile(r"mach 2.5"))
    assert np.abs(picture(page) - before).mean() > 1e-3
    look(page, "live")
    page.locator("#play").press("Enter")
    expect(page.locator("#play")).to_have_text("Play")


def test_readings_set_the_parameters(page, stack, airfoil, tmp_path):
    made = airfoil.predictor.predict({"mach": 2.37})
    rows = zip(made.times[5::5], made.quantities["above.p"][5::5], strict=True)
    (tmp_path / "a.csv").write_text("time,above.p\n" + "".join(f"{t},{p}\n" for t, p in rows))
    page.goto(f"{stack.url}/#model=airfoil")
    page.get_by_text("Find the parameters from readings").click()
    page.locator("#readings").set_input_files(tmp_path / "a.csv")
    page.get_by_role("button", name="Find", exact=True).click()
    expect(page).to_have_url(re.compile(r"p\.mach=2\.3(7|69)"))


def test_a_steady_model_shows_its_values_and_no_clock(page, stack, client, steady):
    client.publish(steady.bundle)
    page.goto(f"{stack.url}/#model=steady")
    expect(page.locator("#values")).to_contain_text("floor.cd")
    expect(page.locator("#scrub")).to_have_count(0)
    look(page, "steady")


def test_the_report_fits_a_phone(page, stack, airfoil):
    page.goto(f"{stack.url}/#page=model&model=airfoil")
    expect(page.locator("main")).to_contain_text("How far to trust it")
    look(page, "model")
    page.goto("about:blank")
    page.set_content(airfoil.bundle.with_name("model.report.html").read_text())
    look(page, "report")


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
    expect(page.get_by_role("link", name="See the flow")).to_have_count(5)
    page.locator("#y-axis").select_option("airfoil.cd.mean")
    expect(page.locator("main canvas")).to_be_visible()
    look(page, "sweep")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert len(download.value.path().read_text().splitlines()) == 6
    page.get_by_role("link", name="See the flow").nth(1).press("Enter")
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


def test_the_flow_that_is_compared_keeps_its_warnings_and_curves_have_a_legend(page, stack):
    page.goto(f"{stack.url}/#model=airfoil&p.mach=2.5&b.mach=3.1")
    expect(page.locator("#notices .warning").first).to_contain_text("B: mach=3.1 is outside")
    expect(page.locator("#estimate th")).to_have_text(["Estimated error (bound)", "A", "B"])
    expect(page.locator("#plots .keys").first).to_have_text("AB")
    page.locator("#line").check()
    expect(page.locator("#over")).to_contain_text("Click the line's start")
    box = page.locator("#field").bounding_box()
    for share in (0.25, 0.75):
        page.mouse.click(box["x"] + share * box["width"], box["y"] + 0.4 * box["height"])
    expect(page.locator("#over .keys")).to_be_visible()
    page.reload()
    expect(page.locator("#over")).to_contain_text("From (")
    look(page, "line")
    page.goto(f"{stack.url}/#model=airfoil&p.mach=2.5&b.mach=0.05")
    expect(page.locator("#notices .error")).to_contain_text(re.compile(r"^B: .*trained range$"))
    solved(page)


def test_a_schedule_past_the_end_is_warned_of_until_the_end_is_moved(page, stack):
    page.goto(f"{stack.url}/#model=manoeuvre&p.mach=0:2.2,0.9:2.4")
    expect(page.locator("#notices")).to_contain_text("goes on until time 0.9")
    page.get_by_label("End time", exact=True).fill("0.9")
    page.get_by_label("End time", exact=True).press("Enter")
    expect(page.locator("#clock")).to_contain_text("t = 0.9 s")
    solved(page)
    expect(page.locator("#notices")).not_to_contain_text("goes on until")


def test_a_sweep_marks_its_doubtful_points_and_outlasts_a_change_of_tabs(page, stack, client):
    sweep = client.sweep("airfoil", grid={"mach": [0.05, 2.5, 3.1, 3.15]})
    page.goto(f"{stack.url}/#page=sweep&model=airfoil&p.mach=2.3&sweep={sweep.id}")
    expect(page.locator("#notices")).to_contain_text("2 points, such as: mach=3.1 is outside")
    expect(page.locator("main .keys")).to_contain_text("with a warning")
    expect(page.locator("main")).to_contain_text("Failed at mach 0.05")
    expect(page.locator("th").nth(2)).to_have_text("estimated error in p (%)")
    look(page, "doubts")
    page.get_by_role("link", name="Flow", exact=True).click()
    expect(page.get_by_label("mach, exactly")).to_have_value("2.3")
    page.get_by_role("link", name="Sweep").click()
    expect(page.get_by_role("link", name="See the flow")).to_have_count(3)


def test_readings_that_do_not_fit_leave_the_flow_alone(page, stack, airfoil, tmp_path):
    rows = "".join(f"{time},50\n" for time in airfoil.truth.times[5:80:5])
    (tmp_path / "a.csv").write_text(f"time,above.p\n{rows}")
    page.goto(f"{stack.url}/#model=airfoil&p.mach=2.5")
    page.get_by_text("Find the parameters from readings").click()
    page.locator("#readings").set_input_files(tmp_path / "a.csv")
    page.locator("#noise").fill("1%")
    page.get_by_role("button", name="Find", exact=True).click()
    expect(page.locator("#found")).to_contain_text("no value fits")
    expect(page.locator("#found")).not_to_contain_text("Found")
    expect(page.get_by_label("mach, exactly")).to_have_value("2.5")


def test_a_live_flow_plots_its_probe_and_starts_anew_after_a_failure(page, stack):
    page.goto(f"{stack.url}/#page=live&model=manoeuvre&p.mach=2.2&probe=100")
    expect(page.locator("#probe canvas")).to_be_visible()

    def diverged(route):
        failing = "state" in route.request.post_data_json and not fresh
        fresh.extend([True] * ("state" not in route.request.post_data_json))
        route.fulfill(status=409, json={"detail": "it diverged"}) if failing else route.continue_()

    fresh = []
    page.route("**/v1/live", diverged)
    expect(page.locator("#notices .error")).to_contain_text("Play starts a new flow")
    page.locator("#play").click()
    expect(page.locator("#notices .error")).to_have_count(0)
    expect(page.locator("#play")).to_have_text("Pause")


def test_an_optimum_a_front_and_sensitivities(page, stack):
    page.goto(f"{stack.url}/#model=airfoil&page=optimise")
    page.fill("#first", "<b>x</b>")
    page.get_by_role("button", name="Optimise").click()
    expect(page.locator("#optimum .error")).to_contain_text("'<b>x</b>' is not plain arithmetic")
    page.fill("#first", "airfoil.cd.mean")
    page.fill("#constraints", "mach <= 2.8")
    page.fill("#second", "above.p.mean")
    page.get_by_role("button", name="Optimise").click()
    expect(page.locator("#optimum canvas")).to_be_visible()
    page.get_by_role("button", name="Sensitivities").click()
    expect(page.locator("#sensitivities .bars")).to_have_count(2)
    look(page, "optimise")
    page.get_by_role("link", name="See this flow").click()
    solved(page)
    assert 2 < float(re.search(r"p\.mach=([\d.]+)", page.url)[1]) <= 2.8
