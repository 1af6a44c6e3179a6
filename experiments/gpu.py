"""Times torchsamp on a GPU within eight minutes, beside its own CPU path and whichever peers are installed.

Each job is a process of its own with a time limit, and each row is printed and saved as soon as it is known, so a
crash or a hang loses no other. Without a card the same jobs run on the CPU. The package need not be installed.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

HERE = Path(__file__).resolve().parent
OBC = ["--forcefield", "amber99sbildn.xml", "--forcefield", "amber99_obc.xml"]
#: The flags of `torchsamp run` for each workload whose steps are timed.
WORKLOADS = {
    "dimer": [],
    "dipeptide": ["--system", "alanine-dipeptide"],
    "chignolin": ["--system", str(HERE / "chignolin.pdb"), *OBC, "--cv", "distances:4-146"],
    "dipeptide in water": ["--system", "alanine-dipeptide", "--solvent", "tip3p"],
    "dimer with its neural CV": ["--cv", str(HERE.parent / "checkpoints/dimer_deeptica.pt")],
}
#: Those of each whole command, and the seconds that it may take on a card.
COMMANDS = {
    "tetrapeptide to 0.3 kJ/mol": (["--system", "alanine-tetrapeptide", "--precision", "0.3"], 90),
    "dipeptide to 0.1 kJ/mol": (["--system", "alanine-dipeptide", "--precision", "0.1"], 60),
    "dimer to 0.01": (["--precision", "0.01"], 60),
    "tetrapeptide to 0.1 kJ/mol": (["--system", "alanine-tetrapeptide", "--precision", "0.1"], 120),
}
TITLES = "Workload", "Program", "Device", "Replicas", "Steps/s", "Seconds", "Start", "Kernels", "Host", "Remark"


def plan(device, tiny):
    """The jobs, the most telling first: a function of gpu_jobs.py, a workload, flags, a device and a time limit."""
    speeds = [("speeds", name, flags, device, 70) for name, flags in WORKLOADS.items()]
    commands = [("command", name, flags, device, limit) for name, (flags, limit) in COMMANDS.items()]
    peers = [(peer, "dimer", [], device, 40) for peer in ("blackjax", "numpyro") if importlib.util.find_spec(peer)]
    peers += [("openmm", name, [], device, 30) for name in ("dipeptide", "chignolin")]
    if tiny:
        return [*speeds[:3], speeds[4], commands[1], *peers]
    return [*speeds[:3], commands[0], *peers, *speeds[3:], *commands[1:]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="words that a job's function or workload must contain, as in chignolin")
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--minutes", type=float, default=8, help="for all jobs; each one's limit scales with it")
    parser.add_argument(
        "--out", type=Path, default=Path("runs/gpu.md"), help="the table; errors go to a .log beside it"
    )
    parser.add_argument("--tiny", action="store_true", help="only show that it runs; the figures mean nothing")
    options = parser.parse_args()
    deadline, log = time.time() + 60 * options.minutes - 10, options.out.with_suffix(".log")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    options.out.write_text(""), log.write_text("")

    def show(line):
        print(line, flush=True)
        with options.out.open("a", encoding="utf-8") as table:
            table.write(line + "\n")

    def run(job):
        """Whether it ended well. A whole command has an empty cache, and the other jobs keep the user's."""
        function, name, flags, device, limit = job
        limit, started = (
            min(limit * options.minutes / 8 * (1 + 2 * (device == "cpu")), deadline - time.time()),
            time.time(),
        )
        with tempfile.TemporaryDirectory() as scratch, log.open("a") as errors:
            paths = os.pathsep.join(filter(None, [str(HERE.parent), os.getenv("PYTHONPATH")]))
            environment = os.environ | {"PYTHONPATH": paths, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
            environment |= {"TORCHSAMP_CACHE": scratch} if function == "command" and not options.tiny else {}
            environment |= {"OMP_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"} if device == "cpu" else {}
            given = {"name": name, "flags": flags, "device": device, "tiny": options.tiny, "started": started}
            words = [sys.executable, HERE / "gpu_jobs.py", function, json.dumps(given)]
            with subprocess.Popen(
                words, env=environment, cwd=scratch, stdout=subprocess.PIPE, stderr=errors
            ) as process:
                (timer := threading.Timer(limit, process.kill)).start()
                for line in process.stdout:
                    if line.startswith(b"{"):
                        row = {"Workload": name, "Device": device} | json.loads(line)
                        show("| " + " | ".join(str(row.get(title, "")) for title in TITLES) + " |")
            timer.cancel()
        if process.returncode:
            why = "ran out of time" if time.time() - started >= limit else f"failed, as {log} says"
            show(f"| {name} | {function} | {device} |{' |' * 6} {why}, after {time.time() - started:.0f} s |")
        return not process.returncode

    def run_all(jobs):
        return [run(job) for job in jobs if all(word in f"{job[0]} {job[1]}" for word in options.only)]

    on_card = options.device != "cpu"
    hardware = torch.cuda.get_device_name(options.device) if on_card else "The CPU"
    show(f"{hardware}, PyTorch {torch.__version__}, Python {sys.version.split()[0]}, {os.cpu_count()} cores\n")
    show("| " + " | ".join(TITLES) + " |\n" + "|---" * len(TITLES) + "|")
    one_core = [job for job in plan("cpu", options.tiny) if job[0] in ("speeds", "command") and "0.1 kJ" not in job[1]]
    with ThreadPoolExecutor() as pool:  # one core's jobs run beside the card's
        ended = list(pool.map(run_all, [plan(options.device, options.tiny), one_core * on_card]))
    sys.exit(not all(map(all, ended)))


if __name__ == "__main__":
    main()
