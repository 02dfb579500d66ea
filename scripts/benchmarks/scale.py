"""Measures how large a mesh the simulator can take, and how a node's costs grow with its mesh."""

import json
import os
import re
import subprocess
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lab import TUNHOP
from report import Contenders, Row

TOPOLOGIES = Path("../shared/topologies")
PROACTIVE = ("olsr", "fisheye", "cluster")
SECONDS = 60
GRIDS = {100: "grid:10x10", 300: "grid:20x15", 1000: "grid:40x25"}


@dataclass
class Run:
    """The report of one `tunhop sim run`, and what the run cost."""

    report: Any
    cpu_seconds: float
    peak_mb: float


def simulate(*arguments: str, binary: str = TUNHOP) -> Run:
    command = [binary, "sim", "run", "--json", "--duration", str(SECONDS), *arguments]
    # GNU time measures it, because a child of ours would start with this process's memory as its peak.
    result = subprocess.run(["time", "-f", "%U %S %M", *command], capture_output=True, text=True, check=True)
    user, system, kibibytes = map(float, result.stderr.splitlines()[-1].split())
    return Run(json.loads(result.stdout), cpu_seconds=user + system, peak_mb=kibibytes * 1024 / 1e6)


def whole_run(*arguments: str, binary: str = TUNHOP) -> Row:
    """Returns the cost and the outcome of one simulation."""
    run = simulate(*arguments, binary=binary)
    return {
        "CPU, s": run.cpu_seconds,
        "Memory, MB": run.peak_mb,
        "Converged, s": run.report["converged_s"] or float("nan"),
        "Pairs unreachable": run.report["connected_pairs"] - run.report["reachable_pairs"],
        "Pairs in a loop": run.report["looping_pairs"],
    }


def each_node(*arguments: str) -> Row:
    """Returns the costs of one simulation for each node. Memory is counted above that of a run with one node."""
    baseline = simulate("chain:1")
    run = simulate(*arguments)
    nodes = run.report["nodes"]
    second_half = run.report["timeline"][SECONDS // 2 :]
    return {
        "Memory, kB": (run.peak_mb - baseline.peak_mb) * 1000 / nodes,
        "CPU, ms": run.cpu_seconds * 1000 / nodes,
        "Control, B/s": run.report["control_bytes"] / nodes / SECONDS,
        "In the second half, B/s": sum(second["control_bytes"] for second in second_half) / nodes / len(second_half),
        "Table entries": run.report["table_entries"],
    }


def large(released: str | None) -> Contenders:
    """Returns runs of 1,000 and 10,000 nodes. The first is also made with the `released` binary, if there is one."""
    runs = [
        "grid:40x25",
        "random:1000",
        "grid:40x25 --timers rfc --metric hops",
        "grid:100x100 --mode cluster",
    ]
    of_release: Contenders = {f"{runs[0]}, released": partial(whole_run, runs[0], binary=released)} if released else {}
    return of_release | {run: partial(whole_run, *run.split()) for run in runs}


def leipzig_at_rest() -> Row:
    """Returns what whole nodes send, with their probes and handshakes. Only the unit tests simulate those."""
    command = [os.environ["UNIT_TESTS_BINARY"], "--ignored", "--nocapture", "leipzig_at_rest"]
    output = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    average = re.search(r"on average (\d+) B/s", output)
    if not average:
        raise RuntimeError(f"the simulation gave no figure:\n{output[-500:]}")
    return {"Sent by each node, B/s": float(average[1])}


def communities() -> Contenders:
    """Returns a run of each community mesh in each proactive mode, smallest first."""
    files = sorted(TOPOLOGIES.glob("*.json"), key=lambda path: path.stat().st_size)
    return {
        f"{path.stem}, {mode}": partial(whole_run, str(path), "--mode", mode) for path in files for mode in PROACTIVE
    }


def growth() -> Contenders:
    """Returns runs of each mode on ever larger grids."""
    return {
        f"{mode}, {nodes} nodes": partial(each_node, grid, "--mode", mode)
        for mode in (*PROACTIVE, "reactive")
        for nodes, grid in GRIDS.items()
    }
