"""TensorBoard: what is logged, and that a browser sees it change."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from made_up_runs import made_up
from models import Curved, Tilted, quietly, sample_tilted
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsamp
from torchsamp.report import dashboard
from torchsamp.report.dashboard import Dashboard, Snapshot
from torchsamp.report.figures import Card
from torchsamp.report.panels import LABELS
from torchsamp.report.status import BAD, GOOD, Status


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def test_the_learning_the_moves_and_the_choices_are_logged(tmp_path):
    summary = sample_tilted(256, steps=500, out=tmp_path).summary
    logged = events(tmp_path)
    tags = logged.Tags()
    for name in "free_energy mean_force sigma2 drift boost count cv_traces".split():
        assert any(tag.endswith(name) for tag in tags["images"]), name
    for name in [*summary["rejections"], *"acceptance transition_time kappa per_second rhat wait change".split()]:
        assert any(tag.endswith(name) for tag in tags["scalars"]), name
    assert tags["histograms"] and "hparams" in logged.PluginTagToContent("hparams").popitem()[0]
    assert logged.Scalars("5_tuning/step_size")[-1].value == pytest.approx(summary["tuning"]["step_size"])


def test_no_curve_doubles_back_after_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(Dashboard, "due", lambda _: True)
    sample_tilted(320, warmup=200, steps=600, checkpoint_every=500, out=tmp_path)
    (tmp_path / "checkpoint.pt").unlink()  # as if killed after logging, and before saving
    quietly(torchsamp.resume, tmp_path, Tilted(), cv=Curved(), steps=700, device="cpu")
    steps = [event.step for event in events(tmp_path).Scalars(dashboard.WAIT)]
    assert (np.diff(steps) > 0).all() and steps[0] < 100 and steps[-1] == 900


def snapshot(result, cv, step=1):
    recent = {"longest_wait": np.inf, "replica_steps_per_second": 1, "transition_time": np.nan, "rejections": {}}
    return Snapshot(step, "production", result, recent | {"acceptance": 1, "non_finite": 0}, {"alpha": 1}, np.array(cv))


@pytest.mark.parametrize("count", [2, 3])
def test_several_cvs_get_maps_and_a_histogram_each(tmp_path, count):
    with Dashboard(tmp_path, 0, {}) as board:
        for step, height in enumerate([5.0, 6.0], start=1):
            board.log(snapshot(made_up(count, height), np.eye(4, count), step))
    logged = events(tmp_path)
    assert sum("free_energy" in tag for tag in logged.Tags()["images"]) == {2: 1, 3: 3}[count]
    assert len(logged.Tags()["histograms"]) == count
    assert logged.Scalars(dashboard.CHANGE)[-1].value == pytest.approx(np.nanstd(made_up(count, 1).profile.free_energy))
    assert logged.Scalars("7_errors/well_2")[-1].value == pytest.approx(0.002)


def test_warnings_spill_onto_more_cards_which_clear_when_they_are_gone(tmp_path):
    worried, calm = made_up(1, warnings=["The replicas disagree. " * 8] * 4, trusted=False), made_up(1)
    with Dashboard(tmp_path, 0, {}) as board:
        board.log(snapshot(worried, [0.0], 1))
        board.log(snapshot(calm, [0.0], 2))
    logged = events(tmp_path)
    verdicts, more = (
        [np.array(Image.open(io.BytesIO(event.encoded_image_string))) for event in logged.Images(tag)]
        for tag in (dashboard.VERDICT, f"{dashboard.VERDICT}_2")
    )
    assert ["#" + bytes(picture[0, -1]).hex() for picture in verdicts] == [BAD, GOOD]
    assert (more[0][20:] < 255).any() and (more[1][20:] == 255).all()
    assert (more[0][:, -2:] == 255).all()  # no line runs off the card


def test_wild_values_in_a_histogram_do_not_stop_the_run(tmp_path):
    result = made_up(1)
    with Dashboard(tmp_path, 0, {}) as board:
        for cv in ([np.nan], [np.nan, np.inf, 1e300, 3.0, 3.0], [-1e29, 1e29]):
            board.log(snapshot(result, cv))
    assert events(tmp_path).Histograms("3_mixing/cv_histogram")[-1].histogram_value.num == 2


def test_a_days_events_stay_under_100_megabytes(tmp_path, monkeypatch):
    logged, clock = snapshot(made_up(1), np.arange(4096.0)), [0.0]
    pictures = {card.name: card.draw(logged.result, "") for card in map(Card, (*LABELS, "traces", "wells"))}
    monkeypatch.setattr(Card, "draw", lambda card, *_: pictures[card.name])  # taking no time, so all are always drawn
    verdict = Status.of(logged.result.summary).pictures(Card.WIDTH, Card.HEIGHT)
    monkeypatch.setattr(Status, "pictures", lambda *_, **__: verdict)
    monkeypatch.setattr("tensorboard.summary.writer.record_writer.masked_crc32c", lambda _: 0)  # a slow checksum
    monkeypatch.setattr(dashboard.time, "monotonic", lambda: clock[0])
    with Dashboard(tmp_path, 0, {}) as board:
        while clock[0] < 86_400:
            board.log(logged)
            clock[0] = board.next_log
        assert 100 * sum(map(len, pictures.values())) < board.file.tell() < 100e6


def test_slow_pictures_keep_to_their_share_and_the_first_screen_has_most_turns(tmp_path, monkeypatch):
    logged, clock, drawn = snapshot(made_up(1), [0.0]), [0.0], []

    def draw(card, *_):
        clock[0] += 0.5
        drawn.append(card.name)
        return b""

    monkeypatch.setattr(Card, "draw", draw)
    monkeypatch.setattr(Status, "pictures", lambda *_, **__: [b""])
    monkeypatch.setattr(dashboard.time, "monotonic", lambda: clock[0])
    with Dashboard(tmp_path, 0, {}) as board:
        board.log(logged)
        assert set(drawn) == {*LABELS, "traces", "wells"}
        drawn.clear()
        while clock[0] < 1500:
            clock[0] = board.next_log
            board.log(logged)
    assert drawn.count("free_energy") == pytest.approx(len(drawn) / 3, abs=1) and set(drawn) == {
        *LABELS,
        "traces",
        "wells",
    }
    assert 0.5 * len(drawn) / clock[0] == pytest.approx(0.01, rel=0.1)


def test_a_redrawn_card_shows_nothing_of_its_last_picture():
    first, second = made_up(1, 50), made_up(1, 1)
    for name in ("free_energy", "boost", "traces"):
        card = Card(name)
        assert card.draw(first, "") != card.draw(second, "") == Card(name).draw(second, "")


@contextlib.contextmanager
def running(*arguments, **options):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def browser_on(folder):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or shutil.which("google-chrome")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    for flag in [*flags.split(), "--disable-component-update", "--window-size=1700,1050"]:
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    serve = "tensorboard.main", "--logdir", folder, "--host", "127.0.0.1", "--port", 0, "--reload_interval", 1
    with running(*serve, "--load_fast", "false", stderr=subprocess.PIPE, text=True) as server:
        address = next(found[0] for line in server.stderr if (found := re.search(r"http://127.0.0.1:\d+", line)))
        with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
            yield browser, address


@pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs Chromium and its driver")
def test_a_browser_sees_the_curves_change_while_the_run_goes_on(tmp_path):
    command = "torchsamp", "run", "--system", "double-well", "--replicas", 512, "--steps", 10**9, "--out", tmp_path
    with running(*command) as run, browser_on(tmp_path) as (browser, address):
        pictures, deadline = set(), time.monotonic() + 180
        while len(pictures) < 2 and time.monotonic() < deadline:
            browser.get(address)
            time.sleep(3)
            cards = browser.find_elements("css selector", "image-card img")
            pictures |= {card.get_attribute("src") for card in cards[:1] if card.get_property("naturalWidth")}
        assert len(pictures) == 2 and run.poll() is None
        first_screen = browser.find_element("tag name", "body").text
        assert all(word in first_screen for word in ("verdict", "free_energy", "wells", "F_change", "longest_wait"))
