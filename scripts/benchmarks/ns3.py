"""Runs a radio scenario in tunhop's simulator and in ns-3, with the same movement and packets, and prints both."""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import report
from lab import TUNHOP
from report import Figures, Row

SOURCE = Path(__file__).with_name("ns3_replay.cc")
REPLAY = Path(__file__).parents[2] / "target/ns3/replay"
MODULES = ["core", "network", "internet", "mobility", "propagation", "wifi", "olsr", "aodv"]
RATES = {
    1_000_000: "DsssRate1Mbps",
    2_000_000: "DsssRate2Mbps",
    5_500_000: "DsssRate5_5Mbps",
    11_000_000: "DsssRate11Mbps",
}
# The modes that seek routes on demand run beside ns-3's AODV, and the others beside its OLSR.
ON_DEMAND = ("reactive", "aodv", "dsr")
SETTINGS = (
    "duration_s",
    "warm_up_s",
    "range",
    "carrier_sense_range",
    "retries",
    "hello_interval_s",
    "tc_interval_s",
    "packet_size",
)


def build_replay() -> None:
    if REPLAY.exists() and REPLAY.stat().st_mtime > SOURCE.stat().st_mtime:
        return
    print(f"Building {SOURCE.name}", file=sys.stderr)
    REPLAY.parent.mkdir(parents=True, exist_ok=True)
    libraries = [f"-lns3-{module}" for module in MODULES]
    subprocess.run(["c++", "-std=c++17", "-O1", "-o", REPLAY, SOURCE, *libraries], check=True)


def replay_input(trace: Any) -> Iterator[str]:
    for node, waypoints in enumerate(trace["waypoints"]):
        # ns-3 takes only one waypoint for each instant.
        for seconds, (x, y) in {round(seconds, 6): (x, y) for seconds, x, y in waypoints}.items():
            yield f"waypoint {node} {seconds} {x} {y}\n"
    for seconds, source, destination in trace["packets"]:
        yield f"packet {seconds} {source} {destination}\n"


def figures_of(sent: int, delivered: int, delay_ms: float | None, control_bytes: int) -> Row:
    row: Row = {"Sent": sent, "Delivered, %": 100 * delivered / max(sent, 1), "Control, kB": control_bytes / 1000}
    return row if delay_ms is None else row | {"Delay, ms": delay_ms}


def replay(trace: Any, protocol: str) -> Row:
    if trace["bit_rate"] not in RATES:
        raise RuntimeError(f"ns-3's 802.11b has only these bit rates: {', '.join(map(str, RATES))}")
    build_replay()
    options = {name: trace[name] for name in SETTINGS}
    options |= {"protocol": protocol, "rate": RATES[trace["bit_rate"]], "nodes": len(trace["waypoints"])}
    command = [str(REPLAY), *(f"--{name}={value}" for name, value in options.items())]
    output = subprocess.run(command, input="".join(replay_input(trace)), stdout=subprocess.PIPE, text=True, check=True)
    outcome = json.loads(output.stdout)
    delay_ms = 1000 * outcome["total_delay_s"] / outcome["delivered"] if outcome["delivered"] else None
    return figures_of(outcome["sent"], outcome["delivered"], delay_ms, outcome["control_bytes"])


def simulate(*arguments: str) -> tuple[str, Row]:
    """Runs `tunhop sim run` with these arguments, and returns the name of its row and its figures."""
    command = [TUNHOP, "sim", "run", "--json", *arguments]
    ours = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    name = f"tunhop, {ours['mode']}, {'signed' if ours['signing'] else 'unsigned'}"
    return name, figures_of(ours["sent"], ours["delivered"], ours["delay_ms"], ours["control_bytes"])


def compare(*arguments: str) -> Figures:
    """Returns a row for each simulator. The arguments are those of `tunhop sim run`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.json")
        name, ours = simulate("--trace", str(path), *arguments)
        trace = json.loads(path.read_text())
    protocol = "aodv" if trace["mode"] in ON_DEMAND else "olsr"
    return {name: ours, f"ns-3, {protocol}": replay(trace, protocol)}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/ns3",
        usage="%(prog)s SCENARIO [OPTION...]",
        description=__doc__,
        epilog="The scenario is a file with UDP flows on a radio. The options are those of `tunhop sim run`.",
        allow_abbrev=False,
    )
    _, arguments = parser.parse_known_args()
    if not arguments:
        parser.error("it needs a scenario")
    for option in ("--json", "--trace"):
        if any(argument.split("=")[0] == option for argument in arguments):
            parser.error(f"{option} is only for `tunhop sim run` itself")
    try:
        print(report.table(compare(*arguments)))
    except subprocess.CalledProcessError as error:
        # The program has said what is wrong.
        sys.exit(error.returncode)
    except (OSError, RuntimeError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
