"""Hosts in namespaces, made by `tunhop lab`, and the processes that run on them."""

import json
import os
import shlex
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

TUNHOP = os.environ.get("TUNHOP_BINARY", "tunhop")
_numbers = count()


def wait_until(what: str, condition: Callable[[], object], patience: float = 60) -> None:
    deadline = time.monotonic() + patience
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.01)


class Lab:
    """Nodes are numbered from 1."""

    def __init__(self, folder: Path) -> None:
        self.name = f"bench-{os.getpid()}-{next(_numbers)}"
        self.folder = folder
        self.processes: list[subprocess.Popen[str]] = []

    def verb(self, *words: str) -> str:
        command = [TUNHOP, "lab", "--name", self.name, *words]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def _command(self, node: int, script: str) -> list[str]:
        return [TUNHOP, "lab", "--name", self.name, "exec", f"n{node}", "--", "sh", "-ec", script]

    def attempt(self, node: int, script: str, patience: float = 120) -> subprocess.CompletedProcess[str]:
        command = self._command(node, script)
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=patience, check=False)

    def sh(self, node: int, script: str) -> str:
        result = self.attempt(node, script)
        if result.returncode:
            raise RuntimeError(f"n{node}: {script}\n{result.stdout[-500:]}{result.stderr[-500:]}")
        return result.stdout

    def ask(self, node: int, question: str) -> Any:
        return json.loads(self.sh(node, f"tunhop {question} --json"))

    def spawn(self, node: int, command: str, output: str = "log") -> subprocess.Popen[str]:
        """The command may start with variable assignments. Its output is added to a file."""
        with (self.folder / output).open("a") as log:
            words = self._command(node, f"exec env {command}")
            process = subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log, text=True)
        self.processes.append(process)
        return process

    def write(self, name: str, text: str) -> str:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return shlex.quote(str(path))

    def wait_for_ping(self, node: int, target: str) -> None:
        wait_until(f"n{node} reaches {target}", lambda: not self.attempt(node, f"ping -c1 -W0.2 {target}").returncode)


@contextmanager
def lab_of(topology: str, *flags: str) -> Iterator[Lab]:
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(Path(folder))
        lab.verb("up", topology, *flags)
        try:
            yield lab
        finally:
            lab.verb("down")
            for process in lab.processes:
                process.wait()


def underlay(node: int, facing: int) -> str:
    """The address of a chain's node on its link to a neighbour."""
    return f"198.18.0.{8 * (min(node, facing) - 1) + (2 if node < facing else 3)}"


def cpu_seconds(pid: int) -> float:
    """Of all its threads."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def memory_mb(pid: int, field: str = "VmHWM") -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def agents_of(lab: Lab) -> list[int]:
    """Those that the lab itself started."""
    folder = Path(lab.sh(1, "echo $TUNHOP_CONFIG").strip()).parent.parent
    return [json.loads(note.read_text())["pid"] for note in folder.glob("*/agent.json")]
