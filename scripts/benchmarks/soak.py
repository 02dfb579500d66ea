"""Runs a 5x5 grid under traffic, with seeded cuts, loss, delay, kills and restarts, and judges how it ends."""

import argparse
import itertools
import json
import os
import random
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import transfer
from lab import Lab, lab_of, memory_mb, wait_until

NODES = range(1, 26)
# These nodes are the ends of the transfers. They are never stopped, so that a leak has the whole run to show.
STEADY = [1, 3, 5, 11, 13, 15, 21, 23, 25]
STREAMS = 4
FAULTS_AT_ONCE = 4
FAULT_GAP_SECONDS = 3
# Allocated memory may grow by this much between the second quarter of the run and the last. Resident memory would
# not tell a leak from the first use of a fixed buffer, which any burst can cause.
ALLOWED_GROWTH_MB = 0.5
TRANSFER = f"{sys.executable} -B {transfer.__file__}"

Link = tuple[str, str]
Victim = int | Link
"""What a fault has struck: a node, by its number, or a link, by the names of its ends."""


@dataclass
class Level:
    """What an agent typically used during a part of the run."""

    allocated_mb: float
    resident_mb: float
    descriptors: int


@dataclass
class Usage:
    """Samples of the resources that one agent has used during the run."""

    allocated_mb: list[float] = field(default_factory=list)
    resident_mb: list[float] = field(default_factory=list)
    descriptors: list[int] = field(default_factory=list)

    def sample(self, pid: int) -> None:
        self.allocated_mb.append(memory_mb(pid, "VmData"))
        self.resident_mb.append(memory_mb(pid, "RssAnon"))
        self.descriptors.append(len(os.listdir(f"/proc/{pid}/fd")))

    def early_and_late(self) -> tuple[Level, Level]:
        """Returns the levels in the second quarter of the run, and in the last."""
        quarter = len(self.allocated_mb) // 4
        return self._level(slice(quarter, 2 * quarter)), self._level(slice(-quarter, None))

    def _level(self, span: slice) -> Level:
        return Level(
            allocated_mb=statistics.median(self.allocated_mb[span]),
            resident_mb=statistics.median(self.resident_mb[span]),
            # This takes the least, because a node holds a socket for a moment when it tries a lost link by TCP.
            descriptors=min(self.descriptors[span]),
        )


class Soak:
    """One run. It starts the agents, and collects in `problems` all that goes wrong."""

    def __init__(self, lab: Lab, seed: int, seconds: float) -> None:
        self.lab = lab
        self.seed = seed
        self.end = time.monotonic() + seconds
        self.agents = {node: self._start_agent(node) for node in NODES}
        status = json.loads(lab.verb("status", "--json"))
        self.links: list[Link] = [(link["source"], link["target"]) for link in status["links"]]
        self.usage = {node: Usage() for node in STEADY}
        self.faults: Counter[str] = Counter()
        self.problems: list[str] = []

    def _start_agent(self, node: int) -> subprocess.Popen[str]:
        return self.lab.spawn(node, "tunhop up", f"n{node}.log")

    def run_transfers(self, stream: int) -> int:
        """Runs one transfer after another until the end, and returns how many arrived intact."""
        rng = random.Random(f"{self.seed} {stream}")
        intact = 0
        while time.monotonic() < self.end:
            source, target = rng.sample(STEADY, 2)
            address = rng.choice([f"10.44.0.{target}", f"fd44::{target:x}"])
            command = f"{TRANSFER} send {address} {rng.random()}"
            result = self.lab.attempt(source, command, 3 * transfer.TIMEOUT_SECONDS)
            if result.returncode == 0:
                intact += 1
            else:
                self.problems.append(f"a transfer from n{source} to {address} failed: {result.stderr[-200:]}")
        return intact

    def run_faults(self) -> None:
        """Causes a fault at intervals until the end, repairing the oldest to make room, and then repairs all."""
        rng = random.Random(self.seed)
        victims: list[Victim] = []
        while time.monotonic() < self.end:
            if len(victims) == FAULTS_AT_ONCE:
                self._repair(victims.pop(0))
            victims.append(self._cause_fault(rng, victims))
            time.sleep(FAULT_GAP_SECONDS)
            for node, usage in self.usage.items():
                usage.sample(self.agents[node].pid)
        for victim in victims:
            self._repair(victim)

    def _cause_fault(self, rng: random.Random, victims: list[Victim]) -> Victim:
        """Strikes a node or link that is not among `victims`, and returns it."""
        kind = rng.choice(["cut", "loss", "delay", "kill", "stop"])
        self.faults[kind] += 1
        if kind in ("kill", "stop"):
            node = rng.choice([node for node in NODES if node not in STEADY and node not in victims])
            if self.agents[node].poll() is not None:
                self.problems.append(f"n{node} ended by itself")
            self.agents[node].send_signal(signal.SIGKILL if kind == "kill" else signal.SIGTERM)
            self.agents[node].wait(10)
            return node
        link = rng.choice([link for link in self.links if link not in victims])
        amount = {"cut": [], "loss": [f"{rng.randint(1, 40)}%"], "delay": [f"{rng.randint(5, 100)}ms"]}
        self.lab.verb(kind, *link, *amount[kind])
        return link

    def _repair(self, victim: Victim) -> None:
        if isinstance(victim, int):
            self.agents[victim] = self._start_agent(victim)
        else:
            self.lab.verb("heal", *victim)

    def count_reachable(self) -> int:
        """Pings between all ordered pairs until they answer or time runs out, and returns how many answered."""
        waiting = set(itertools.permutations(NODES, 2))
        total = len(waiting)

        def all_answer() -> bool:
            answered = [(a, b) for a, b in waiting if self.lab.succeeds(a, f"ping -c1 -W1 10.44.0.{b}")]
            waiting.difference_update(answered)
            return not waiting

        with suppress(TimeoutError):
            wait_until("all pairs answer", all_answer)
        self.problems += [f"n{a} does not reach n{b}" for a, b in sorted(waiting)]
        return total - len(waiting)

    def check_for_leaks(self) -> None:
        for node, usage in self.usage.items():
            early, late = usage.early_and_late()
            line = (
                f"n{node}: allocated {early.allocated_mb:.2f} to {late.allocated_mb:.2f} MB, "
                f"resident {early.resident_mb:.2f} to {late.resident_mb:.2f}, "
                f"descriptors {early.descriptors} to {late.descriptors}"
            )
            print(line)
            if late.allocated_mb > early.allocated_mb + ALLOWED_GROWTH_MB or late.descriptors > early.descriptors:
                self.problems.append(line)

    def check_for_crashes(self) -> None:
        for node, agent in self.agents.items():
            if agent.poll() is not None or "panicked" in (self.lab.folder / f"n{node}.log").read_text():
                self.problems.append(f"n{node} has ended or panicked")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=int, default=20, metavar="10..1440")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not 10 <= options.minutes <= 1440:
        parser.error("--minutes takes 10 to 1440")
    with lab_of("grid:5x5", "--no-start") as lab, ThreadPoolExecutor() as pool:
        print(f"The nodes' logs are in {lab.folder} for the next {options.minutes} minutes", file=sys.stderr)
        soak = Soak(lab, options.seed, options.minutes * 60)
        for node in STEADY:
            lab.spawn(node, f"{TRANSFER} serve")
        intact_counts = pool.map(soak.run_transfers, range(STREAMS))
        try:
            soak.run_faults()
        finally:
            # This stops the transfers, also after an error or Ctrl-C.
            soak.end = 0
        print("faults:", ", ".join(f"{kind} {count}" for kind, count in sorted(soak.faults.items())))
        print(f"transfers of {transfer.BLOCK_BYTES * transfer.BLOCKS // 10**6} MB intact: {sum(intact_counts)}")
        print(f"pairs that answer: {soak.count_reachable()}")
        soak.check_for_leaks()
        soak.check_for_crashes()
        if soak.problems:
            kept = Path(tempfile.mkdtemp(prefix="tunhop-soak-"))
            for log in lab.folder.glob("*.log"):
                shutil.copy(log, kept)
            soak.problems.append(f"The nodes' logs are kept in {kept}")
    if soak.problems:
        sys.exit("FAILED:\n" + "\n".join(soak.problems))
    print("passed")


if __name__ == "__main__":
    main()
