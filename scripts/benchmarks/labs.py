"""How soon a lab is ready, and what its agents cost."""

import json
import random
import statistics
import time
from pathlib import Path

from lab import agents_of, lab_of, memory_mb

LEIPZIG = Path("../shared/topologies/freifunk-leipzig.json")
PAIRS = 500


def measure(topology: str) -> dict[str, float]:
    start = time.monotonic()
    with lab_of(topology) as lab:
        ready = time.monotonic() - start
        nodes = json.loads(lab.verb("status", "--json"))["nodes"]
        chance = random.Random(1)
        pairs = [chance.sample(range(len(nodes)), 2) for _ in range(PAIRS)]
        answered = sum(not lab.attempt(a + 1, f"ping -c1 -W5 {nodes[b]['address']}").returncode for a, b in pairs)
        sizes = [memory_mb(pid, "VmRSS") for pid in agents_of(lab)]
        return {
            "Ready, s": ready,
            "Median RSS, MB": statistics.median(sizes),
            "Largest RSS, MB": max(sizes),
            "Agents over 10 MB": sum(size > 10 for size in sizes),
            f"Of {PAIRS} pairs answer": answered,
        }
