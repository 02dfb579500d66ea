"""Measures how soon a lab is ready, and what its agents cost."""

import json
import random
import statistics
import time
from pathlib import Path

from lab import agents_of, lab_of, memory_mb
from report import Row

LEIPZIG = Path("../shared/topologies/freifunk-leipzig.json")
# This many random pairs of nodes are pinged.
PAIRS = 500


def measure(topology: str) -> Row:
    start = time.monotonic()
    with lab_of(topology) as lab:
        ready = time.monotonic() - start
        nodes = json.loads(lab.verb("status", "--json"))["nodes"]
        rng = random.Random(1)
        pairs = [rng.sample(range(len(nodes)), 2) for _ in range(PAIRS)]
        answered = sum(lab.succeeds(a + 1, f"ping -c1 -W5 {nodes[b]['address']}") for a, b in pairs)
        sizes = [memory_mb(pid, "VmRSS") for pid in agents_of(lab)]
        return {
            "Ready, s": ready,
            "Median RSS, MB": statistics.median(sizes),
            "Largest RSS, MB": max(sizes),
            f"Of {PAIRS} pairs answer": answered,
        }
