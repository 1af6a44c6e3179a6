"""What a real TensorBoard serves: after a long run, after a resume and from two ranks. And the time left."""

import contextlib
import io
import json
import signal
import time
import urllib.parse
import urllib.request

import numpy as np
import pytest
import torch
from made_up_runs import made_up
from models import Curved, Tilted, on_two_ranks, quietly, sample_tilted
from PIL import Image
from test_dashboard import events, snapshot, tensorboard_on, texts, titles

import torchsamp
from torchsamp.cli import main
from torchsamp.report import cards, dashboard, panels
from torchsamp.report.dashboard import Dashboard
from torchsamp.report.status import BAD, GOOD, Status
from torchsamp.run import supervisor
from torchsamp.run.loop import Run
from torchsamp.run.progress import Stopwatch


@contextlib.contextmanager
def served(folder, last_words):
    """A function from a route and its query to the answer, once TensorBoard has come to those words."""

    def get(route, **query):
        url = f"{address}/data/plugin/{route}?{urllib.parse.urlencode({'run': '.'} | query)}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
            return json.load(answer) if "json" in answer.headers["Content-Type"] else answer.read()

    with tensorboard_on(folder, "auto") as address:
        for _ in range(300):
            with contextlib.suppress(OSError, IndexError):
                if last_words in get("text/text", tag="status/text_summary")[-1]["text"]:
                    break
            time.sleep(0.2)
        else:
            pytest.fail(f"the Text tab never said {last_words!r}")
        time.sleep(1)
        yield get


def last_picture(get, tag):
    query = dict(urllib.parse.parse_qsl(get("images/images", tag=tag)[-1]["query"]))
    return np.array(Image.open(io.BytesIO(get("images/individualImage", **query))))


def colour_of(card):
    return "#" + bytes(card[0, -1]).hex()


@pytest.mark.long
def test_a_long_run_keeps_the_pictures_of_its_warm_up(tmp_path, monkeypatch):
    monkeypatch.setattr(Dashboard, "due", lambda _: True)
    monkeypatch.setattr(Dashboard, "wants_pictures", lambda _: True)
    monkeypatch.setattr(supervisor, "LOG_SHARE", 1e9)
    end = sample_tilted(256, warmup=None, steps=50_000, alpha=0, balance=1, out=tmp_path).summary["warmup"]
    assert len(events(tmp_path).Images("2_profile_latest/drift")) > 30
    with served(tmp_path, "finished after 50,000 steps") as get:
        for name in ("mean_force", "sigma2", "drift"):
            steps = np.array([each["step"] for each in get("images/images", tag=f"2_profile/{name}")])
            assert (steps <= end).sum() >= 5 and steps[-1] == end + 50_000
        costs = [value for *_, value in get("scalars/scalars", tag=dashboard.COST)]
        assert max(costs) < 3 * costs[-1]


@pytest.mark.long
def test_a_resumed_run_clears_the_card_that_its_warnings_once_needed(tmp_path):
    worried = made_up(1, warnings=["It has not converged. " * 8] * 4, trusted=False)
    with Dashboard(tmp_path, 0, {}) as board:
        board.log(snapshot(worried, [0.0], 10))
        board.end(10, "Stopped", "Resume it.")
    with Dashboard(tmp_path, 10, {}, summary=worried.summary, phase="production") as board:
        board.log(snapshot(made_up(1, finished=True), [0.0], 100), draw=True)
    with served(tmp_path, "finished after 100") as get:
        assert colour_of(last_picture(get, dashboard.VERDICT)) == GOOD
        assert (last_picture(get, "9_warnings/page_2")[20:] == 255).all()


@pytest.mark.long
def test_two_ranks_show_one_run(tmp_path):
    flags = "run --system double-well --replicas 256 --precision 0.05 --out"
    assert on_two_ranks(*flags.split(), tmp_path).wait() == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    with served(tmp_path, f"finished after {summary['steps']:,} steps") as get:
        assert colour_of(last_picture(get, dashboard.VERDICT)) == GOOD
        swaps = get("scalars/scalars", tag="4_moves/acceptance_of_swap")
        assert swaps[-1][2] == pytest.approx(summary["moves"]["swap"]["acceptance"])


def test_the_first_event_is_a_card_and_a_stop_before_the_first_log_keeps_the_verdict(tmp_path, monkeypatch):
    sample_tilted(64, warmup=400, steps=20, out=tmp_path)
    assert "compiling" in texts(tmp_path)[0] and events(tmp_path).Images(dashboard.VERDICT)[0].step == 1
    monkeypatch.setattr(Run, "prepare", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        quietly(torchsamp.resume, tmp_path, Tilted(), cv=Curved(), steps=5000, device="cpu")
    assert all(
        words in texts(tmp_path)[-1] for words in ("in production", "Stopped", "not to be trusted", "not converged")
    )


def test_the_time_left_is_that_to_the_precision_or_unknown(tmp_path, monkeypatch):
    said, in_words = [], Stopwatch.in_words

    def noting(stopwatch, run):
        said.append((run.production.length, run.production.foreseen, in_words(stopwatch, run)))
        return said[-1][2]

    monkeypatch.setattr(Stopwatch, "in_words", noting)
    monkeypatch.setattr(Dashboard, "due", lambda _: True)
    summary = sample_tilted(64, warmup=None, steps=None, precision=0.004, progress=True, out=tmp_path).summary
    assert all("not known yet" in words for *_, words in said if "warm-up" in words)
    length, foreseen, words = next(each for each in said if "about" in each[2])
    assert length < summary["steps"] / 2 < foreseen < 2 * summary["steps"] and words.endswith("s left")
    assert "On its way" in str(texts(tmp_path)) and "trusted" not in str(texts(tmp_path)) and summary["trusted"]


def test_a_fault_that_no_length_cures_is_red_at_once():
    findings = [{"severity": "error", "transient": False}]
    summary = made_up(1, trusted=False, precision={"target": 1, "worst": 2}, diagnostics=findings).summary
    assert Status.of(summary).colour == BAD


def test_a_run_on_its_way_keeps_the_warnings_that_no_length_cures():
    findings = [
        {"severity": severity, "transient": transient, "message": message, "cure": ""}
        for severity, transient, message in [
            ("error", True, "short"),
            ("warning", True, "tail"),
            ("warning", False, "NaN"),
        ]
    ]
    status = Status.of(made_up(1, trusted=False, precision={"target": 1, "worst": 2}, diagnostics=findings).summary)
    assert status.verdict == "On its way" and status.warnings[1:] == ["NaN"]


def test_the_card_of_conformers_shows_no_error_that_the_table_withholds():
    row = {"place": [1.0], "probability": 0.6, "stderr": None, "unwidened_stderr": 0.001}
    bars = panels.conformers({"conformers": [row], "units": {"cv": ["rad"]}})
    assert bars.errors == [None] and cards.paint(bars, "")


def test_states_that_never_mix_have_no_transition_time_and_an_f_in_doubt(tmp_path, monkeypatch):
    painted, system = titles(monkeypatch), torchsamp.systems.DoubleWell(16)
    quietly(torchsamp.sample, system, system.initial_positions(256), bias=0, warmup=3000, steps=500, out=tmp_path)
    drawing, title = [each for each in painted if getattr(each[0], "ylabel", "") == "free energy F"][-1]
    assert "in doubt" in title and drawing.curves[-1].colour == BAD
    assert dashboard.TRANSITION_TIME not in events(tmp_path).Tags()["scalars"]


def test_news_goes_on_while_costly_estimates_wait(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "LOG_SHARE", 1e-9)
    monkeypatch.setattr(supervisor, "NEWS_SECONDS", -10)
    sample_tilted(64, warmup=400, steps=40_000, out=tmp_path)
    assert len(events(tmp_path).Scalars(dashboard.WAIT)) > 2 * len(events(tmp_path).Scalars(dashboard.CHANGE))


def test_a_map_with_high_walls_keeps_its_lowest_levels_close():
    levels = panels.contours("free_energy", made_up(2, 30.0).profile, (0, 1)).levels
    assert levels[1] <= 2 and levels[-1] > 80


def test_a_molecule_is_shown_in_a_chemists_words(tmp_path, capsys):
    pytest.importorskip("rdkit")
    main(["run", "--smiles", "CCCO", "--precision", "0.5", "--out", str(tmp_path)])
    said, result = capsys.readouterr().out, torchsamp.load(tmp_path)
    assert said.split()[:3] == ["conformer", "C1-C2-C3-O4", "(°)"] and "rungs up to 500 K" in said
    assert not any(word in said for word in ("dihedrals", "upper_state", "rad", "kappa"))
    assert (
        result.summary["cv_names"][0] == "dihedrals:0-1-2-3" and abs(result.summary["wells"][0]["place"][0]) < torch.pi
    )
    assert len(events(tmp_path).Images("1_overview/2_conformers")) > 1
    assert events(tmp_path).Histograms("3_mixing/cv_histogram_1")[-1].histogram_value.max > 50
