"""What the simulator can take, and how a node's costs grow with its mesh."""

import json
import subprocess
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from lab import TUNHOP

TOPOLOGIES = Path("../shared/topologies")
PROACTIVE = ("olsr", "fisheye", "cluster")
SECONDS = 60
GRIDS = {100: "grid:10x10", 300: "grid:20x15", 1000: "grid:40x25"}

Contenders = dict[str, Callable[[], dict[str, float]]]


def simulate(*arguments: str) -> tuple[Any, float, float, float]:
    """The report, the seconds that it took, those of processor time, and the peak memory in MB."""
    command = [TUNHOP, "sim", "run", "--json", "--duration", str(SECONDS), *arguments]
    # A child of ours would start with this process's memory as its peak.
    result = subprocess.run(["time", "-f", "%e %U %S %M", *command], capture_output=True, text=True, check=True)
    elapsed, user, system, kibibytes = map(float, result.stderr.splitlines()[-1].split())
    return json.loads(result.stdout), elapsed, user + system, kibibytes * 1024 / 1e6


def whole_run(*arguments: str) -> dict[str, float]:
    report, seconds, _, memory = simulate(*arguments)
    return {
        "Time, s": seconds,
        "Memory, MB": memory,
        "Converged, s": report["converged_s"] or float("nan"),
        "Pairs unreachable": report["connected_pairs"] - report["reachable_pairs"],
        "Pairs in a loop": report["looping_pairs"],
    }


def each_node(*arguments: str) -> dict[str, float]:
    """Less what a run of one node takes."""
    *_, idle = simulate("chain:1")
    report, _, processor, memory = simulate(*arguments)
    nodes, later = report["nodes"], report["timeline"][SECONDS // 2 :]
    return {
        "Memory, kB": (memory - idle) * 1000 / nodes,
        "CPU, ms": processor * 1000 / nodes,
        "Control, B/s": report["control_bytes"] / nodes / SECONDS,
        "In the second half, B/s": sum(second["control_bytes"] for second in later) / nodes / len(later),
        "Table entries": report["table_entries"],
    }


def large() -> Contenders:
    runs = [
        "grid:40x25",
        "random:1000",
        "grid:40x25 --timers rfc --metric hops",
        "grid:40x25 --timers rfc",
        "grid:100x50 --mode cluster",
        "random:5000 --mode cluster",
    ]
    return {run: partial(whole_run, *run.split()) for run in runs}


def communities() -> Contenders:
    files = sorted(TOPOLOGIES.glob("*.json"), key=lambda path: path.stat().st_size)
    return {
        f"{path.stem}, {mode}": partial(whole_run, str(path), "--mode", mode) for path in files for mode in PROACTIVE
    }


def growth() -> Contenders:
    return {
        f"{mode}, {nodes} nodes": partial(each_node, grid, "--mode", mode)
        for mode in (*PROACTIVE, "reactive")
        for nodes, grid in GRIDS.items()
    }
