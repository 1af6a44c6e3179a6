"""TensorBoard: what is logged, and that a browser sees it change."""

import contextlib
import io
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import urllib.request

import numpy as np
import pytest
import torch
from made_up_runs import made_up
from models import Curved, Tilted, quietly, sample_tilted
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsamp
from torchsamp.cvs import Coordinates
from torchsamp.cvs.network import NeuralCV
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.records.profile import PER_CV
from torchsamp.report import cards, dashboard, film, panels
from torchsamp.report.charts import Chart, Curve
from torchsamp.report.dashboard import Dashboard, Snapshot
from torchsamp.report.status import BAD, GOOD, UNDECIDED, Status
from torchsamp.run.loop import Run


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "images": 0}).Reload()


def test_the_learning_the_moves_and_the_choices_are_logged(tmp_path):
    summary = sample_tilted(256, steps=500, balance=2, out=tmp_path).summary
    logged = events(tmp_path)
    tags = logged.Tags()
    for name in "free_energy mean_force sigma2 drift diffusion_factor count cv_traces".split():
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
            board.log(snapshot(made_up(count, height), np.eye(4, count), step), draw=True)
    logged = events(tmp_path)
    assert sum("free_energy" in tag for tag in logged.Tags()["images"]) == {2: 1, 3: 3}[count]
    assert len(logged.Tags()["histograms"]) == count
    change, samples = np.nan_to_num(made_up(count, 1).profile.free_energy), made_up(count).profile.count
    variance = np.average((change - np.average(change, weights=samples)) ** 2, weights=samples)
    assert logged.Scalars(dashboard.CHANGE)[-1].value == pytest.approx(variance**0.5)
    assert logged.Scalars("7_errors/well_2")[-1].value == pytest.approx(0.002)


def test_the_cards_of_a_diffusion_factor_begin_with_its_trial_and_end_with_the_choice(tmp_path):
    with Dashboard(tmp_path, 0, {}) as board:
        for step, balance in enumerate([1, 3, 1], 1):
            board.log(snapshot(made_up(1), [0.0], step)._replace(tuning={"alpha": 0, "balance": balance, "kappa": 1}))
    assert [(each.step, each.value) for each in events(tmp_path).Scalars("5_tuning/balance")] == [(2, 3), (3, 1)]


def test_warnings_spill_onto_more_cards_which_clear_when_they_are_gone(tmp_path):
    worried, calm = made_up(1, warnings=["The replicas disagree. " * 8] * 4, trusted=False), made_up(1)
    with Dashboard(tmp_path, 0, {}) as board:
        board.log(snapshot(worried, [0.0], 1))
        board.log(snapshot(calm, [0.0], 2))
    logged = events(tmp_path)
    verdicts, more = (
        [np.array(Image.open(io.BytesIO(event.encoded_image_string))) for event in logged.Images(tag)]
        for tag in (dashboard.VERDICT, "9_warnings/page_2")
    )
    assert ["#" + bytes(picture[0, -1]).hex() for picture in verdicts] == [UNDECIDED, BAD, GOOD]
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
    drawings = film.Film([], None).drawings(logged.result, {}, {})
    pictures = {tag: cards.paint(drawing, "") for tag, drawing in drawings.items()}
    monkeypatch.setattr(film.Film, "drawings", lambda *_: pictures)
    monkeypatch.setattr(cards, "paint", lambda picture, *_: picture)
    verdict = cards.verdict(Status.of(logged.result.summary))
    monkeypatch.setattr(cards, "verdict", lambda *_, **__: verdict)
    monkeypatch.setattr(dashboard.time, "monotonic", lambda: clock[0])
    with Dashboard(tmp_path, 0, {}) as board:
        while clock[0] < 86_400:
            board.log(logged)
            clock[0] = board.next_log
        assert 100 * sum(map(len, pictures.values())) < board.file.tell() < 100e6


def titles(monkeypatch):
    """What is painted from now on: each drawing with its title."""
    painted, paint = [], cards.paint
    monkeypatch.setattr(
        cards, "paint", lambda drawing, title, *x: (painted.append((drawing, title)), paint(drawing, title, *x))[1]
    )
    return painted


def test_the_film_follows_the_windows_whatever_the_clock_and_goes_on_to_the_final_estimate(tmp_path, monkeypatch):
    monkeypatch.setattr(Dashboard, "due", lambda _: False)
    painted = titles(monkeypatch)
    result = sample_tilted(256, warmup=None, steps=8000, alpha=0, balance=1, out=tmp_path)
    end = result.summary["warmup"]
    for name in ("mean_force", "sigma2", "drift"):
        steps = np.array([event.step for event in events(tmp_path).Images(f"2_profile/{name}")])
        assert (steps <= end).sum() >= 6 and (steps > end).sum() >= 4 and steps[-1] == end + 8000
    last, title = [each for each in painted if getattr(each[0], "ylabel", "") == "mean force F′"][-1]
    shown = np.isfinite(last.curves[-1].y)
    assert title.startswith("final") and np.array_equal(last.curves[-1].y[shown], result.profile.mean_force[shown])
    assert [curve.opacity < 1 for curve in last.curves] == [True] * film.MAX_EARLIER + [False]


def test_hparams_has_the_summarys_figures_and_every_setting(tmp_path):
    from tensorboard.plugins.hparams import metadata

    summary = sample_tilted(64, warmup=400, steps=600, sampler="mala", out=tmp_path).summary
    logged = events(tmp_path)
    content = logged.PluginTagToContent("hparams")
    settings = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG]).hparams
    assert settings["3_sampler"].string_value == "mala" and len(settings) > len(torchsamp.Settings.names())
    figures = {
        metric.name.tag.partition("/")[2][2:]: logged.Scalars(metric.name.tag)[-1].value
        for metric in metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).metric_infos
    }
    truths = {name: float(summary[name]) for name in ("trusted", "acceptance", "replica_steps_per_second", "steps")}
    truths |= {"transition_time": summary["transition_time"]["mean"], "step_size": summary["tuning"]["step_size"]}
    assert {name: figures[name] for name in truths} == pytest.approx(truths)


def texts(folder):
    return [event.tensor_proto.string_val[0].decode() for event in events(folder).Tensors("status/text_summary")]


def test_a_stopped_run_says_so_and_a_resumed_one_keeps_the_history_of_its_wells(tmp_path, monkeypatch):
    advance, statuses, pictures = Run.advance, [], cards.verdict

    def interrupted(run):
        advance(run)
        if run.production.step == 4000:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Run, "advance", interrupted)
    monkeypatch.setattr(
        cards, "verdict", lambda status, *x, **y: (statuses.append(status), pictures(status, *x, **y))[1]
    )
    with pytest.raises(KeyboardInterrupt):
        sample_tilted(256, cv=lambda q: q[:, 0] + 0.1 * q[:, 1].abs(), out=tmp_path)
    assert "Stopped" in texts(tmp_path)[-1] and "torchsamp.resume(" in texts(tmp_path)[-1]
    early = [status for status in statuses if "warm-up" in status.progress]
    assert "about" in early[-1].progress and "kinks" in str(early[0].notes) and not early[-1].wells
    assert not re.search(r"nan|n/a", str(statuses))
    painted = titles(monkeypatch)
    quietly(torchsamp.resume, tmp_path, Tilted(), cv=lambda q: q[:, 0] + 0.1 * q[:, 1].abs(), device="cpu")
    steps = [drawing for drawing, _ in painted if "each well" in getattr(drawing, "ylabel", "")][-1].curves[0].x
    assert steps[0] < 5000 and steps[-1] == 11_000 and "Stopped" not in texts(tmp_path)[-1]


def test_a_run_whose_states_never_mix_has_one_verdict(tmp_path):
    system = torchsamp.systems.DoubleWell(12)
    quietly(torchsamp.sample, system, system.initial_positions(256), bias=0, warmup=3000, steps=1000, out=tmp_path)
    assert "Do not trust" in texts(tmp_path)[-1] and "Converged" not in str(texts(tmp_path))


def test_many_cvs_a_ladder_a_precision_and_a_network_each_get_their_card(tmp_path, monkeypatch):
    painted, network = titles(monkeypatch), NeuralCV(Coordinates([0, 1]), shape=(4,), hidden=())
    network.head.skip.weight.data = torch.tensor([[1.0, 0.1]])
    options = {"cv": [network, "coordinates:1..3"], "tempering": 2, "precision": 0.03, "cross_check": False}
    quietly(torchsamp.sample, lambda q: (2 * (q * q - 1) ** 2).sum(1), torch.ones(64, 4), out=tmp_path, **options)
    tags = [film.FREE_ENERGY, film.RELIANCE, film.WELLS, film.PRECISION, "3_mixing/ladder", "3_mixing/cv_traces"]
    sheet, rests_on, _, precision, ladder, _ = (drawing for drawing, _ in painted[-len(tags) :])
    assert set(tags) <= set(events(tmp_path).Tags()["images"])
    assert [chart.xlabel for chart in sheet.charts] == ["cv", "coordinates:1", "coordinates:2", "coordinates:3"]
    assert rests_on.names[0] == "coordinates:0" and rests_on.values[0] > 0.95 and "round trips" in ladder.xlabel
    assert precision.curves[0].y[-1] < precision.curves[1].y[-1] == 0.03 < precision.curves[0].y[0]


def test_two_named_cvs_get_their_names_and_cards_of_the_mean_force(tmp_path, monkeypatch):
    painted, cv = titles(monkeypatch), Coordinates([0, 1])
    cv.cv_name = ["phi:2", "psi:2"]
    sample_tilted(256, cv=cv, bins=24, warmup=1000, steps=100, alpha=0, balance=1, out=tmp_path)
    labels = {(drawing.xlabel, drawing.ylabel) for drawing, _ in painted}
    assert {
        ("φ (phi:2)", "ψ (psi:2)"),
        *((x, panels.LABELS[y]) for x in ("φ (phi:2)", "ψ (psi:2)") for y in PER_CV),
    } <= labels


def pixels(drawing):
    return np.array(Image.open(io.BytesIO(cards.paint(drawing, ""))).convert("RGB")).astype(int)


def test_a_long_curve_keeps_its_gap_when_it_is_thinned():
    x, y = np.arange(2002.0), np.r_[np.zeros(1001), np.nan, np.ones(1000)]
    blue = pixels(Chart([Curve(x, y)], "x", "y")) @ [-1, 0, 1] > 80
    assert blue.any(1).sum() < 10


def test_a_card_puts_a_curve_and_a_map_where_their_values_are():
    blue = pixels(Chart([Curve([0, 1, 4], np.array([1.0, 0, 1]))], "x", "y")) @ [-1, 0, 1] > 80
    rows, columns = blue.nonzero()
    assert (columns[rows.argmax()] - columns.min()) / np.ptp(columns) == pytest.approx(0.25, abs=0.02)
    drawn = pixels(panels.contours("free_energy", made_up(2).profile, (0, 1)))[:, :230]
    coloured, darkest = (
        np.argwhere(x) for x in (np.ptp(drawn, axis=2) > 40, (drawn[..., 1] < 30) & (drawn[..., 2] > 80))
    )
    share = (darkest.mean(0) - coloured.min(0)) / np.ptp(coloured, axis=0)
    assert share == pytest.approx([0.5 - 1 / (2 * np.pi), 0.5 + 1 / (2 * np.pi)], abs=0.04)  # the well is at (1, 1)


@pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="only there does a run see that it is watched")
@pytest.mark.parametrize("fast", ["auto", "false"])
def test_an_open_tensorboard_shows_only_the_run_that_overwrote_another(tmp_path, monkeypatch, fast):
    def steps(address):
        with (
            contextlib.suppress(OSError),
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"{address}/data/plugin/scalars/scalars?run=.&tag={dashboard.WAIT}"
            ) as answer,
        ):
            return [step for _, step, _ in json.load(answer)]
        return []

    def wait_for(address, last):
        deadline = time.monotonic() + 60
        while last not in steps(address)[-1:] and time.monotonic() < deadline:
            time.sleep(0.2)
        return steps(address)

    monkeypatch.setattr("torchsamp.formats.runs.folder.FORGETTING_SECONDS", 2.5)
    sample_tilted(64, warmup=200, steps=900, out=tmp_path)
    with tensorboard_on(tmp_path, fast) as address:
        assert wait_for(address, 1100)[-1] == 1100
        unlock = RunFolder.unlock  # the new run lasts until TensorBoard has seen it
        monkeypatch.setattr(RunFolder, "unlock", lambda folder: (wait_for(address, 2100), unlock(folder)))
        sample_tilted(64, warmup=2000, steps=100, out=tmp_path, overwrite=True)
        assert wait_for(address, 2100) == [event.step for event in events(tmp_path).Scalars(dashboard.WAIT)]


@contextlib.contextmanager
def running(*arguments, **options):
    process = subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def tensorboard_on(folder, fast):
    serve = "tensorboard.main", "--logdir", folder, "--host", "127.0.0.1", "--port", 0, "--reload_interval", 1
    with running(*serve, "--load_fast", fast, stderr=subprocess.PIPE, text=True) as server:
        yield next(found[0] for line in server.stderr if (found := re.search(r"http://127.0.0.1:\d+", line)))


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
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with tensorboard_on(folder, "false") as address, webdriver.Chrome(options, service) as browser:
        yield browser, address


@pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs Chromium and its driver")
@pytest.mark.long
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
