"""Measures routing on the simulator's radio: the default timers beside the RFC's, MPRDV, and OLSR beside ns-3's."""

import json
import statistics
import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path

import ns3
from lab import TUNHOP
from report import Figures, Row

SCENARIOS = Path("config/scenarios")
SEEDS = range(1, 6)
TIMERS = {
    "default timers": [],
    "RFC timers": ["routing.timers=rfc", "signing=true"],
    "RFC timers, unsigned": ["routing.timers=rfc"],
}
LOADS = {"10 packets/s": [], "250 packets/s": ["flows.count=25", "flows.interval=100ms"]}
# Each is a number of nodes, the side of their square in metres, and the rate of the channel in kbit/s.
SLOW_RADIOS = [(12, 500, 16), (50, 1000, 128), (50, 1000, 64)]
# The first is the evaluation's scenario, and the second has the area and the speed of MPRDV's.
BESIDE_NS3 = {
    "1000 x 1000 m, 5 m/s": [],
    "1500 x 300 m, 20 m/s": [
        "area.width=1500",
        "area.height=300",
        "movement.max_speed=20",
        "movement.max_pause=0s",
        "flows.count=10",
        "flows.interval=250ms",
        "flows.duration=100s",
    ],
}
NS3_SEEDS = range(1, 4)


def as_options(settings: Iterable[str]) -> list[str]:
    return [f"--set={setting}" for setting in settings]


def means(rows: list[Row]) -> Row:
    return {column: statistics.mean(row[column] for row in rows) for column in rows[0]}


def run_once(scenario: Path, settings: list[str], seed: int) -> Row:
    command = [TUNHOP, "sim", "run", str(scenario), "--json", f"--seed={seed}", *as_options(settings)]
    report = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return {
        "Delivered, %": 100 * report["delivery"],
        "Delay, ms": report["delay_ms"] or float("nan"),
        "Control, kB/s": report["control_bytes"] / report["counted_s"] / 1000,
    }


def run_seeds(scenario: Path, settings: list[str]) -> Row:
    return means([run_once(scenario, settings, seed) for seed in SEEDS])


def timers() -> Figures:
    """Returns how 50 nodes with otherwise default settings fare under each kind of timers."""
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "radio.yaml")
        scenario.write_text("nodes: 50\n")
        return {
            f"{speed} m/s, {load}, {name}": run_seeds(scenario, [f"movement.max_speed={speed}", *flows, *settings])
            for speed in (0, 5, 20)
            for load, flows in LOADS.items()
            for name, settings in TIMERS.items()
        }


def slow() -> Figures:
    """Returns how nodes at rest fare on channels that are too slow for the RFC's pace, in their last five minutes."""
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as folder:
        scenario = Path(folder, "radio.yaml")
        scenario.write_text("duration: 900s\nwarm_up: 600s\nflows: {count: 2, interval: 5s, start: 600s}\n")
        for nodes, metres, kbits in SLOW_RADIOS:
            radio = [f"nodes={nodes}", f"area.width={metres}", f"area.height={metres}", f"radio.bit_rate={kbits}000"]
            for name, settings in TIMERS.items():
                figures[f"{nodes} nodes, {kbits} kbit/s, {name}"] = run_seeds(scenario, [*radio, *settings])
    return figures


def mprdv() -> Figures:
    """Returns the paper's scenario in constant motion, with signatures and without."""
    scenario = SCENARIOS / "mprdv.yaml"
    return {"MPRDV": run_seeds(scenario, ["signing=true"]), "MPRDV, unsigned": run_seeds(scenario, [])}


def beside_ns3() -> Figures:
    """Returns 100 s of OLSR without link-layer detection, which that of ns-3 lacks."""
    figures: Figures = {}
    for name, settings in BESIDE_NS3.items():
        for seed in NS3_SEEDS:
            arguments = [str(SCENARIOS / "olsr.yaml"), f"--seed={seed}", *as_options(["duration=100s", *settings])]
            rows = ns3.compare(*arguments, "--set=signing=true") | dict([ns3.simulate(*arguments)])
            figures |= {f"{name}, seed {seed}, {simulator}": row for simulator, row in rows.items()}
    return figures
