"""Makes hosts in namespaces with `tunhop lab`, and runs and measures processes on them."""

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
IPERF_PORT = 5201
_lab_numbers = count()


def wait_until(what: str, condition: Callable[[], object], timeout: float = 60) -> None:
    """Polls until `condition` returns something true. `what` describes it for the error."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting until {what}")
        time.sleep(0.01)


class Lab:
    """A running lab, whose nodes are numbered from 1. Commands on them run in the temporary `folder`."""

    def __init__(self, folder: Path) -> None:
        self.name = f"bench-{os.getpid()}-{next(_lab_numbers)}"
        self.folder = folder
        #: All that `spawn` has started, in order.
        self.processes: list[subprocess.Popen[str]] = []

    def verb(self, *words: str) -> str:
        """Runs `tunhop lab` with these words, and returns its output."""
        command = [TUNHOP, "lab", "--name", self.name, *words]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def _command(self, node: int, script: str) -> list[str]:
        return [TUNHOP, "lab", "--name", self.name, "exec", f"n{node}", "--", "sh", "-ec", script]

    def attempt(self, node: int, script: str, timeout: float = 120) -> subprocess.CompletedProcess[str]:
        """Runs a shell script on a node, and leaves it to the caller to check for failure."""
        command = self._command(node, script)
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=timeout, check=False)

    def succeeds(self, node: int, script: str) -> bool:
        return self.attempt(node, script).returncode == 0

    def sh(self, node: int, script: str) -> str:
        """Runs a shell script that must succeed on a node, and returns its output."""
        result = self.attempt(node, script)
        if result.returncode:
            raise RuntimeError(f"n{node}: {script}\n{result.stdout[-500:]}{result.stderr[-500:]}")
        return result.stdout

    def ask(self, node: int, question: str) -> Any:
        """Returns the parsed output of `tunhop QUESTION --json` on a node."""
        return json.loads(self.sh(node, f"tunhop {question} --json"))

    def spawn(self, node: int, command: str, output: str = "log") -> subprocess.Popen[str]:
        """Starts a command, which may begin with variable assignments, and appends its output to the file `output`."""
        with (self.folder / output).open("a") as log:
            words = self._command(node, f"exec env {command}")
            process = subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log, text=True)
        self.processes.append(process)
        return process

    def write(self, name: str, text: str) -> str:
        """Writes a file in the lab's folder, and returns its path quoted for a shell."""
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return shlex.quote(str(path))

    def wait_for_ping(self, node: int, target: str) -> None:
        wait_until(f"n{node} reaches {target}", lambda: self.succeeds(node, f"ping -c1 -W0.2 {target}"))

    def wait_for_listener(self, node: int, port: int) -> None:
        wait_until(f"n{node} listens on TCP port {port}", lambda: self.sh(node, f"ss -Hltn sport {port}"))


@contextmanager
def lab_of(topology: str, *flags: str) -> Iterator[Lab]:
    """Brings a lab up with these flags of `tunhop lab up`, and removes it afterwards."""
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
    """Returns the address that a node of a chain has on its link to the neighbour `facing`."""
    link = min(node, facing) - 1
    # Each link has a /29, in which the earlier node is host 2 and the later one host 3.
    host = 2 if node < facing else 3
    return f"198.18.0.{8 * link + host}"


def cpu_seconds(pid: int) -> float:
    """Returns the processor time that all threads of a process have used."""
    schedstats = Path(f"/proc/{pid}/task").glob("*/schedstat")
    nanoseconds = sum(int(path.read_text().split()[0]) for path in schedstats)
    return nanoseconds / 1e9


def process_cpu_seconds(pid: int) -> float:
    """Returns a coarser figure than `cpu_seconds`, which includes the threads that have ended."""
    # The times in user and kernel mode are fields 14 and 15 in proc_pid_stat(5), and the name is field 2.
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid: int, field: str = "VmHWM") -> float:
    """Returns a size from /proc/PID/status. The default field is the peak of resident memory."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    kibibytes = next(int(line.split()[1]) for line in lines if line.startswith(field))
    return kibibytes * 1024 / 1e6


def agents_of(lab: Lab) -> list[int]:
    """Returns the process ids of the agents that the lab itself started."""
    folder = Path(lab.sh(1, "echo $TUNHOP_CONFIG").strip()).parent.parent
    return [json.loads(path.read_text())["pid"] for path in folder.glob("*/agent.json")]
