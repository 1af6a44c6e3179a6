"""The examples in the README and the manual run, and so does every experiment."""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from models import ROOT

import torchsamp
from torchsamp.cli import commands, main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "checkpoints/README.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page.exists() and blocks(page, "python")], ids=lambda page: page.name
)
def test_the_python_examples_run_without_a_warning(page, tmp_path, monkeypatch, recwarn, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out and not [w for w in recwarn if w.category is torchsamp.SamplingWarning]


def test_every_command_shown_is_one_that_exists():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"\btorchsamp ([a-z][^\n#&]*)", text)
    assert len(lines) > 10
    for line in lines:
        name, *arguments = shlex.split(line)
        commands.commands[name].make_context(name, arguments)


def test_the_reference_names_every_command_option_and_public_name():
    page = "".join((ROOT / f"docs/reference/{name}.md").read_text("utf-8") for name in ("commands", "python"))
    modules = torchsamp, torchsamp.cvs, torchsamp.kernels, torchsamp.systems
    names = [*commands.commands, *torchsamp.Settings.names(), *(name for module in modules for name in module.__all__)]
    assert [name for name in names if not re.search(rf"`(torchsamp[ .])?{name}\b", page)] == []


def test_every_link_leads_somewhere():
    for page in PAGES:
        prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)
        for file, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), (page, file)
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if heading else []
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert not heading or heading in anchors, (page, file, heading)


@pytest.mark.long
def test_the_tutorial_runs_in_a_short_form(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text = "".join(blocks(ROOT / "docs/tutorial.md", "sh")).replace("\\\n", " ")
    text = re.sub(r"--precision \S+", "--precision 1 --no-cross-check", text)
    for line in re.findall(r"^torchsamp (.*)", text, re.M):
        main([*shlex.split(line), *["--epochs=2"] * line.startswith("train-cv")])
    said = capsys.readouterr().out
    shares = re.findall(r"mean of 0 < phi:3 < 2.2 +([\d.]+) ± ([\d.]+)", said)
    assert len(shares) == said.count("verdict           trusted") - 1 == 2 and "Output 2 rests on phi:3" in said
    for mean, error in shares:
        assert abs(float(mean) - 0.1915) < 4 * float(error) < 0.3  # the truth is an independent sampler's
    assert all(
        list(tmp_path.glob(made)) for made in ("ala4/analysis/*.png", "ibuprofen/export/conformers.sdf", "cv.pt.png")
    )


@pytest.mark.long
def test_the_experiments_run_at_a_tiny_scale(tmp_path):
    scripts = sorted(
        path for path in (ROOT / "experiments").glob("*.py") if "Experiment(__doc__)" in path.read_text("utf-8")
    )
    assert len(scripts) == 9
    for script in scripts:
        before = set(tmp_path.rglob("*.*"))
        subprocess.run([sys.executable, script, "--tiny", "--out", tmp_path], check=True, env=os.environ)
        assert any(path.suffix in (".csv", ".png") for path in set(tmp_path.rglob("*.*")) - before), script
    assert len(list(tmp_path.rglob("*.png"))) == 9


@pytest.mark.long
def test_the_benchmark_runs_at_a_tiny_scale():
    pytest.importorskip("blackjax")
    command = [sys.executable, ROOT / "experiments/benchmark.py", "peers", "--tiny", "--repeats", "1"]
    table = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert table.count("BlackJAX") == 4 and "Mici" in table


@pytest.mark.long
def test_the_molecules_benchmark_runs_at_a_tiny_scale():
    command = [sys.executable, ROOT / "experiments/molecule_benchmark.py", "tetrapeptide", "--tiny", "--seeds", "0"]
    table = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert all(words in table for words in ("steps, fused", "plain dynamics", "metadynamics", "simulated tempering"))


@pytest.mark.long
def test_the_plain_models_run_beside_the_built_in_ones():
    command = [
        sys.executable,
        ROOT / "experiments/size_benchmark.py",
        "--plain",
        "1",
        "--repeats",
        "1",
        "--seconds",
        "0",
    ]
    table = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "| amber | fused" in table and "| cluster | fused" in table
