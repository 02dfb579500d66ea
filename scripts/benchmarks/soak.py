"""Runs a 5x5 grid under traffic, with seeded cuts, loss, delay, kills and restarts, and judges how it ends."""

import argparse
import itertools
import json
import os
import random
import signal
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import transfer
from lab import Lab, lab_of, memory_mb, wait_until

NODES = range(1, 26)
# They end the transfers and are never stopped, so that a leak has the whole run to show.
STEADY = [1, 3, 5, 11, 13, 15, 21, 23, 25]
STREAMS = 4
FAULTS_AT_ONCE = 4
FAULT_GAP = 3
# Of allocated memory, between the second quarter of the run and the last. Resident memory would not tell a leak
# from the first use of a fixed buffer, which any burst can cause.
ALLOWED_GROWTH_MB = 0.5
TRANSFER = f"{sys.executable} -B {transfer.__file__}"


class Soak:
    def __init__(self, lab: Lab, seed: int, seconds: float) -> None:
        self.lab, self.seed, self.end = lab, seed, time.monotonic() + seconds
        self.agents = {node: lab.spawn(node, "tunhop up", f"n{node}.log") for node in NODES}
        self.links = [(link["source"], link["target"]) for link in json.loads(lab.verb("status", "--json"))["links"]]
        self.memory: dict[int, list[float]] = {node: [] for node in STEADY}
        self.resident: dict[int, list[float]] = {node: [] for node in STEADY}
        self.descriptors: dict[int, list[int]] = {node: [] for node in STEADY}
        self.faults: Counter[str] = Counter()
        self.problems: list[str] = []

    def stream(self, number: int) -> int:
        """Returns how many transfers arrived intact."""
        chance, intact = random.Random(f"{self.seed} {number}"), 0
        while time.monotonic() < self.end:
            source, target = chance.sample(STEADY, 2)
            address = chance.choice([f"10.44.0.{target}", f"fd44::{target:x}"])
            result = self.lab.attempt(source, f"{TRANSFER} send {address} {chance.random()}", 3 * transfer.PATIENCE)
            intact += not result.returncode
            if result.returncode:
                self.problems.append(f"a transfer from n{source} to {address} failed: {result.stderr[-200:]}")
        return intact

    def harm(self, chance: random.Random, harmed: list[int | tuple[str, str]]) -> int | tuple[str, str]:
        kind = chance.choice(["cut", "loss", "delay", "kill", "stop"])
        self.faults[kind] += 1
        if kind in ("kill", "stop"):
            node = chance.choice([node for node in NODES if node not in STEADY and node not in harmed])
            if self.agents[node].poll() is not None:
                self.problems.append(f"n{node} ended by itself")
            self.agents[node].send_signal(signal.SIGKILL if kind == "kill" else signal.SIGTERM)
            self.agents[node].wait(10)
            return node
        link = chance.choice([link for link in self.links if link not in harmed])
        amount = {"cut": [], "loss": [f"{chance.randint(1, 40)}%"], "delay": [f"{chance.randint(5, 100)}ms"]}
        self.lab.verb(kind, *link, *amount[kind])
        return link

    def mend(self, harmed: int | tuple[str, str]) -> None:
        if isinstance(harmed, int):
            self.agents[harmed] = self.lab.spawn(harmed, "tunhop up", f"n{harmed}.log")
        else:
            self.lab.verb("heal", *harmed)

    def disturb(self) -> None:
        chance = random.Random(self.seed)
        harmed: list[int | tuple[str, str]] = []
        while time.monotonic() < self.end:
            if len(harmed) == FAULTS_AT_ONCE:
                self.mend(harmed.pop(0))
            harmed.append(self.harm(chance, harmed))
            time.sleep(FAULT_GAP)
            for node in STEADY:
                self.memory[node].append(memory_mb(self.agents[node].pid, "VmData"))
                self.resident[node].append(memory_mb(self.agents[node].pid, "RssAnon"))
                self.descriptors[node].append(len(os.listdir(f"/proc/{self.agents[node].pid}/fd")))
        for each in harmed:
            self.mend(each)

    def count_reachable(self) -> int:
        waiting = set(itertools.permutations(NODES, 2))
        total = len(waiting)

        def all_answer() -> bool:
            answered = [(a, b) for a, b in waiting if not self.lab.attempt(a, f"ping -c1 -W1 10.44.0.{b}").returncode]
            waiting.difference_update(answered)
            return not waiting

        with suppress(TimeoutError):
            wait_until("all pairs answer", all_answer)
        self.problems += [f"n{a} does not reach n{b}" for a, b in sorted(waiting)]
        return total - len(waiting)

    def judge_agents(self) -> None:
        for node in STEADY:
            memory, descriptors = self.memory[node], self.descriptors[node]
            quarter = len(memory) // 4
            early, late = slice(quarter, 2 * quarter), slice(-quarter, None)
            before, after = statistics.median(memory[early]), statistics.median(memory[late])
            # The least, because a node holds a socket for a moment when it tries a lost link by TCP.
            had, has = min(descriptors[early]), min(descriptors[late])
            resident = " to ".join(f"{statistics.median(self.resident[node][span]):.2f}" for span in (early, late))
            line = f"n{node}: allocated {before:.2f} to {after:.2f} MB, resident {resident}, descriptors {had} to {has}"
            print(line)
            if after > before + ALLOWED_GROWTH_MB or has > had:
                self.problems.append(line)
        for node, agent in self.agents.items():
            if agent.poll() is not None or "panicked" in Path(self.lab.folder, f"n{node}.log").read_text():
                self.problems.append(f"n{node} has ended or panicked")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=int, default=20, choices=range(10, 1441), metavar="10..1440")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with lab_of("grid:5x5", "--no-start") as lab, ThreadPoolExecutor() as pool:
        print(f"The nodes' logs are in {lab.folder} for the next {options.minutes} minutes", file=sys.stderr)
        soak = Soak(lab, options.seed, options.minutes * 60)
        for node in STEADY:
            lab.spawn(node, f"{TRANSFER} serve")
        streams = pool.map(soak.stream, range(STREAMS))
        try:
            soak.disturb()
        finally:
            soak.end = 0
        print("faults:", ", ".join(f"{kind} {count}" for kind, count in sorted(soak.faults.items())))
        print(f"transfers of {transfer.BLOCK * transfer.BLOCKS // 10**6} MB intact: {sum(streams)}")
        print(f"pairs that answer: {soak.count_reachable()}")
        soak.judge_agents()
    if soak.problems:
        sys.exit("FAILED:\n" + "\n".join(soak.problems))
    print("passed")


if __name__ == "__main__":
    main()
