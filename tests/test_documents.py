"""The examples in the README and the manual run, and so does every experiment."""

import os
import re
import shlex
import subprocess
import sys

import pytest
from models import ROOT

import torchsamp
from torchsamp.cli import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "checkpoints/README.md"]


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
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    modules = torchsamp, torchsamp.cvs, torchsamp.kernels, torchsamp.systems
    names = [*commands.commands, *torchsamp.Settings.names(), *(name for module in modules for name in module.__all__)]
    assert [name for name in names if not re.search(rf"`(torchsamp[ .])?{name}\b", page)] == []


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page, target)


def test_the_experiments_run_at_a_tiny_scale(tmp_path):
    scripts = sorted(
        path for path in (ROOT / "experiments").glob("*.py") if "Experiment(__doc__)" in path.read_text("utf-8")
    )
    assert len(scripts) == 8
    for script in scripts:
        before = set(tmp_path.rglob("*.*"))
        subprocess.run([sys.executable, script, "--tiny", "--out", tmp_path], check=True, env=os.environ)
        assert any(path.suffix in (".csv", ".png") for path in set(tmp_path.rglob("*.*")) - before), script
    assert len(list(tmp_path.rglob("*.png"))) == 8


def test_the_benchmark_runs_at_a_tiny_scale():
    pytest.importorskip("blackjax")
    command = [sys.executable, ROOT / "experiments/benchmark.py", "peers", "--tiny", "--repeats", "1"]
    table = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert table.count("BlackJAX") == 4 and "Mici" in table
