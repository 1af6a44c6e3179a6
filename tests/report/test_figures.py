"""What the pictures say, read from their artists."""

import numpy as np
import pytest
from made_up_runs import made_up
from matplotlib.text import Text

from torchsamp.report import figures, panels
from torchsamp.report.status import Status


@pytest.fixture
def words(monkeypatch):
    """All the text on the figures that are saved."""
    found, save = [], figures.save

    def saving(path, figure):
        save(path, figure)
        found.extend(text.get_text().replace("\xa0", " ") for text in figure.findobj(Text))

    monkeypatch.setattr(figures, "save", saving)
    return found


@pytest.mark.parametrize(
    ("changes", "phase", "seconds", "verdict", "progress"),
    [
        (None, "explore", None, "Too early to judge", "warm-up: explore, time left not known yet"),
        ({}, "production", 200, "Converged so far", "production, 3 min left"),
        ({"trusted": False}, "production", 20, "Not to be trusted yet", "production, 20 s left"),
        ({"finished": True}, "production", 0, "Converged", "finished after 100 steps"),
        ({"finished": True, "trusted": False}, None, None, "Do not trust this run", "finished after 100 steps"),
    ],
)
def test_the_verdict_follows_the_summary(changes, phase, seconds, verdict, progress):
    status = Status.of({} if changes is None else made_up(1, **changes).summary, phase, seconds)
    assert (status.verdict, status.progress) == (verdict, progress)


@pytest.mark.parametrize("count", [1, 3])
def test_the_saved_figure_has_the_verdict_the_wells_each_warning_and_the_units(tmp_path, words, count):
    run = made_up(count, trusted=False, warnings=["the cost of $x_$ is wrong.", "Another."])
    figures.save_free_energy(tmp_path / "f.png", run.profile, run.summary, "production", 30)
    for part in ("Not to be trusted yet", "30 s left", "0.030 ± 0.002", r"\$x_\$", "Another.", "(kJ/mol)", "(°)"):
        assert part in " ".join(words)


def test_an_overview_mixes_curves_maps_and_bare_tables(tmp_path, words):
    figures.save_overview(tmp_path / "f.png", {"$a_$": made_up(2), "table": made_up(1).profile})
    assert {"table", r"\$a_\$", "z₂ (°)", "CV value z (°)"} <= set(words)


@pytest.mark.parametrize("count", [2, 3])
def test_contours_circle_the_well_and_leave_unvisited_cells_blank(count):
    profile, axes = made_up(count).profile, figures.new_figure(4, 3).subplots()
    figures.draw(axes, panels.contours("free_energy", profile, (0, 1)))
    bands = [band for band in axes.collections[0].get_paths() if len(band.vertices)]
    assert bands[0].contains_point((54, 54)) and axes.get_xlim() == pytest.approx((-180, 180))
    assert not any(band.contains_point((np.degrees(profile.z[0][3]), 57)) for band in bands)


def test_a_well_keeps_its_curve_when_it_shifts_or_another_appears():
    def well(z, probability):
        return {"place": [z], "probability": probability, "stderr": None}

    axes = figures.new_figure(4, 3).subplots()
    figures.draw(axes, panels.wells([(10, [well(1.1, 1.0)]), (20, [well(-1, 0.2), well(1, 0.8)])]))
    np.testing.assert_equal([line.get_ydata() for line in axes.lines], [[1, 0.8], [np.nan, 0.2]])
