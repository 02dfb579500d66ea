"""Benchmarks tunhop beside its peers. Prints Markdown, and writes raw figures and a chart to a folder."""

import argparse
import json
import re
import statistics
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import forwarding
import gateway
import healing
import labs
import report
import scale
import startup
import vpns
from forwarding import DIRECT, LOADED_PING, ONE_RELAY, PING, SMALL
from report import Figures

Contenders = dict[str, Callable[[], dict[str, float]]]


def medians(contenders: Contenders, rounds: int, raw: Path) -> Figures:
    """The contenders take turns, so that a machine whose speed drifts treats them alike."""
    samples: dict[str, dict[str, list[float]]] = {name: {} for name in contenders}
    for number in range(1, rounds + 1):
        for name, measure in contenders.items():
            print(f"round {number} of {rounds}: {name}", file=sys.stderr)
            try:
                for column, value in measure().items():
                    samples[name].setdefault(column, []).append(value)
            except (RuntimeError, TimeoutError, subprocess.SubprocessError, statistics.StatisticsError) as error:
                print(f"FAILED: {name}: {error}", file=sys.stderr)
            raw.write_text(json.dumps(samples, indent=1))
    return {
        name: {column: statistics.median(values) for column, values in row.items()} for name, row in samples.items()
    }


def ratios(figures: Figures) -> Figures:
    ours = figures.get("tunhop", {})
    peers = [row for name, row in figures.items() if not name.startswith(("tunhop", "no VPN")) and row]
    bases = {
        "wireguard-go": figures.get("wireguard-go", {}),
        "the best peer": {
            column: best(row[column] for row in peers)
            for column, best in ((DIRECT, max), (SMALL, max), (PING, min), (LOADED_PING, min))
            if peers
        },
        "itself with a large table": figures.get("tunhop, large table", {}),
    }
    columns = (DIRECT, ONE_RELAY, SMALL, PING, LOADED_PING)
    return {
        f"tunhop over {name}": {
            column.split(",")[0]: ours[column] / base[column] for column in columns if column in base and column in ours
        }
        for name, base in bases.items()
    }


def run_forwarding(options: argparse.Namespace) -> None:
    chosen = [vpn for vpn in vpns.ALL if re.search(options.only, vpn.name)]
    for vpn in chosen:
        if not vpn.is_installed():
            print(f"SKIPPED: {vpn.name} needs {', '.join(vpn.programs)}", file=sys.stderr)
    contenders: Contenders = {
        vpn.name: partial(forwarding.measure, vpn, options.seconds) for vpn in chosen if vpn.is_installed()
    }
    figures = medians(contenders, options.rounds, options.output / "forwarding.json")
    print(report.table(figures, forwarding.MEASURES), report.table(ratios(figures)), sep="\n\n", end="\n\n")
    figures.pop("no VPN", None)
    (options.output / "forwarding.svg").write_text(report.chart(figures, [DIRECT, ONE_RELAY, SMALL]))


def run_tables(tables: dict[str, Contenders], options: argparse.Namespace) -> None:
    for name, contenders in tables.items():
        chosen = {row: measure for row, measure in contenders.items() if re.search(options.only, row)}
        print(report.table(medians(chosen, options.rounds, options.output / f"{name}.json")), end="\n\n")


def run_gateway(options: argparse.Namespace) -> None:
    clean: Contenders = {
        f"{via} gateway, client's {client}": partial(gateway.clean_link, client, via, options.seconds)
        for client, via in (("TUN", "kernel"), ("TUN", "userspace"), ("exec", "userspace"), ("forward", "userspace"))
    }
    bad: Contenders = {
        f"{via} gateway, 50 ms, {loss} loss": partial(gateway.bad_link, via, loss)
        for loss in ("0%", "1%")
        for via in ("kernel", "userspace")
    }
    many: Contenders = {f"{gateway.CONNECTIONS} connections": partial(gateway.many_connections, options.seconds)}
    run_tables({"gateway": clean | bad, "connections": many, "failover": {"two exits": gateway.failover}}, options)


def run_firewall(options: argparse.Namespace) -> None:
    both = {"no rules": vpns.TUNHOP, "100 rules": vpns.Vpn("100 rules", vpns.tunhop_with_rules)}
    contenders: Contenders = {name: partial(forwarding.throughput, vpn, options.seconds) for name, vpn in both.items()}
    figures = medians(contenders, options.rounds, options.output / "firewall.json")
    without = figures["no rules"]
    figures["cost, %"] = {column: 100 - 100 * value / without[column] for column, value in figures["100 rules"].items()}
    print(report.table(figures), end="\n\n")


def run_labs(options: argparse.Namespace) -> None:
    contenders: Contenders = {"grid:5x5": partial(labs.measure, "grid:5x5")}
    if labs.LEIPZIG.exists():
        contenders["Leipzig"] = partial(labs.measure, str(labs.LEIPZIG))
    else:
        print(f"SKIPPED: {labs.LEIPZIG} is missing", file=sys.stderr)
    run_tables({"labs": contenders}, options)


def run_scale(options: argparse.Namespace) -> None:
    if not scale.communities():
        print(f"SKIPPED: {scale.TOPOLOGIES} is missing", file=sys.stderr)
    run_tables({"large": scale.large(), "communities": scale.communities(), "growth": scale.growth()}, options)


SUITES: dict[str, Callable[[argparse.Namespace], None]] = {
    "forwarding": run_forwarding,
    "endurance": partial(run_tables, {"endurance": {"tunhop": partial(forwarding.endure, vpns.TUNHOP)}}),
    "startup": partial(run_tables, {"startup": {"tunhop": startup.measure}}),
    "gateway": run_gateway,
    "firewall": run_firewall,
    "labs": run_labs,
    "scale": run_scale,
    "healing": partial(
        run_tables,
        {
            "outage": {"tunhop": healing.tunhop_outages, "babeld": healing.babeld_outage},
            "moving": {"tunhop": healing.moving},
            "rest": {"ring of 10": healing.ring_at_rest, "50 on a bridge": healing.bridge_at_rest},
        },
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; default: all")
    parser.add_argument("--only", default="", metavar="REGEX", help="measure only the rows whose names match")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is the median of this many")
    parser.add_argument(
        "--seconds", type=int, default=3, choices=range(2, 61), metavar="2..60", help="of each transfer"
    )
    parser.add_argument("--output", type=Path, default=Path("target/bench"), metavar="DIR")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)}")
    options.output.mkdir(parents=True, exist_ok=True)
    for suite in options.suites or SUITES:
        SUITES[suite](options)


if __name__ == "__main__":
    main()
