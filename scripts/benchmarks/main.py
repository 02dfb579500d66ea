"""Benchmarks tunhop beside its peers. Prints Markdown, and writes raw figures and a chart to a folder."""

import argparse
import json
import re
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import crowd
import forwarding
import gateway
import healing
import labs
import multicast
import radio
import report
import scale
import slow_links
import startup
import tcp
import vpns
from forwarding import DIRECT, LOADED_PING, ONE_RELAY, PING, SMALL, SMALL_RELAYED
from report import Contenders, Figures, Row

# After one of these errors a contender has no figures for that round, and the benchmark goes on.
MEASUREMENT_ERRORS = (RuntimeError, TimeoutError, subprocess.SubprocessError, statistics.StatisticsError)


def medians(contenders: Contenders, rounds: int, raw: Path) -> Figures:
    """Measures each contender in every round, writes all samples to `raw`, and returns their medians.

    The contenders take turns, so that a machine whose speed drifts treats them alike.
    """
    samples: dict[str, dict[str, list[float]]] = {name: {} for name in contenders}
    for number in range(1, rounds + 1):
        for name, measure in contenders.items():
            print(f"round {number} of {rounds}: {name}", file=sys.stderr)
            try:
                for column, value in measure().items():
                    samples[name].setdefault(column, []).append(value)
            except MEASUREMENT_ERRORS as error:
                print(f"FAILED: {name}: {error}", file=sys.stderr)
            raw.write_text(json.dumps(samples, indent=1))
    return {
        name: {column: statistics.median(values) for column, values in row.items()} for name, row in samples.items()
    }


def best_of_peers(figures: Figures) -> Row:
    """Returns the best figure that any other VPN has in each of the main columns."""
    peers = [row for name, row in figures.items() if row and not name.startswith(("tunhop", vpns.NO_VPN.name))]
    if not peers:
        return {}
    highest = {column: max(row[column] for row in peers) for column in (DIRECT, SMALL)}
    lowest = {column: min(row[column] for row in peers) for column in (PING, LOADED_PING)}
    return highest | lowest


def ratios(figures: Figures) -> Figures:
    """Returns tunhop's main figures divided by those of each baseline."""
    ours = figures.get(vpns.TUNHOP.name, {})
    baselines = {
        "wireguard-go": figures.get("wireguard-go", {}),
        "the best peer": best_of_peers(figures),
        "itself with a large table": figures.get(vpns.LARGE_TABLE.name, {}),
    }
    if vpns.RELEASED.name in figures:
        baselines["its release"] = figures[vpns.RELEASED.name]
    rows: Figures = {}
    for name, baseline in baselines.items():
        row = {}
        for column in (DIRECT, ONE_RELAY, SMALL, SMALL_RELAYED, PING, LOADED_PING):
            if column in ours and column in baseline:
                heading_without_unit = column.split(",")[0]
                row[heading_without_unit] = ours[column] / baseline[column]
        rows[f"tunhop over {name}"] = row
    return rows


def installed(candidates: list[vpns.Vpn], options: argparse.Namespace) -> Iterator[vpns.Vpn]:
    """Yields the VPNs that were asked for and can run, and says which cannot."""
    for vpn in candidates:
        if not re.search(options.only, vpn.name):
            continue
        if vpn.is_installed():
            yield vpn
        else:
            print(f"SKIPPED: {vpn.name} needs {', '.join(vpn.programs)}", file=sys.stderr)


def run_forwarding(options: argparse.Namespace) -> None:
    contenders: Contenders = {
        vpn.name: partial(forwarding.measure, vpn, options.seconds) for vpn in installed(vpns.ALL, options)
    }
    figures = medians(contenders, options.rounds, options.output / "forwarding.json")
    print(report.table(figures, forwarding.COLUMNS), end="\n\n")
    print(report.table(ratios(figures)), end="\n\n")
    # The bars of the bare link would dwarf all others.
    figures.pop(vpns.NO_VPN.name, None)
    (options.output / "forwarding.svg").write_text(report.chart(figures, [DIRECT, ONE_RELAY, SMALL]))


def run_tables(tables: dict[str, Contenders], options: argparse.Namespace) -> None:
    """Measures and prints each table. Its name is that of the file for its raw figures."""
    for name, contenders in tables.items():
        chosen = {row: measure for row, measure in contenders.items() if re.search(options.only, row)}
        if chosen:
            print(report.table(medians(chosen, options.rounds, options.output / f"{name}.json")), end="\n\n")


def run_slow_links(options: argparse.Namespace) -> None:
    chosen = installed([vpns.NO_VPN, vpns.TUNHOP, vpns.RELEASED, vpns.WIREGUARD_GO], options)
    run_tables({"slow-links": {vpn.name: partial(slow_links.measure, vpn) for vpn in chosen}}, options)


def run_gateway(options: argparse.Namespace) -> None:
    clean: Contenders = {
        "kernel gateway, client's TUN": partial(gateway.clean_link, "TUN", "kernel", "tunhop", options.seconds)
    }
    binaries = {"userspace": "tunhop"}
    if vpns.RELEASED.is_installed():
        binaries["released userspace"] = vpns.RELEASED.programs[0]
    else:
        print("SKIPPED: the release needs TUNHOP_RELEASED", file=sys.stderr)
    for client in ("TUN", "exec", "forward"):
        for name, binary in binaries.items():
            clean[f"{name} gateway, client's {client}"] = partial(
                gateway.clean_link, client, "userspace", binary, options.seconds
            )
    loads = {"idle": 10_000, "busy": 2000, "stalled": 500, "flood": 200_000}
    loaded: Contenders = {
        f"{count} {role}": partial(gateway.under_load, role, count, options.seconds) for role, count in loads.items()
    }
    failover: Contenders = {"two exits": gateway.failover}
    routes: Contenders = {
        f"{name} gateway, {gateway.HOST_ROUTES} routes": partial(gateway.large_routing_table, binary)
        for name, binary in binaries.items()
    }
    run_tables({"gateway": clean, "connections": loaded, "failover": failover, "routes": routes}, options)


def run_tcp(options: argparse.Namespace) -> None:
    paths = {
        "kernel": ("TUN", "kernel"),
        "userspace, TUN": ("TUN", "userspace"),
        "userspace, forward": ("forward", "userspace"),
    }
    long_links: Contenders = {
        f"{name}, {loss} loss": partial(tcp.long_link, *path, loss)
        for loss in ("0%", "1%", "5%")
        for name, path in paths.items()
    }
    fetches: Contenders = {f"{name}, fetch": partial(tcp.fetch, *path) for name, path in paths.items()}
    mixes = (["bbr"], ["userspace"], ["bbr", "bbr"], ["userspace", "bbr"], ["bbr", "cubic"], ["userspace", "cubic"])
    sharing: Contenders = {
        f"{' and '.join(senders)}, {round_trip}": partial(tcp.share, senders, delay)
        for round_trip, delay in (("50 ms", tcp.ONE_WAY_DELAY), ("2 ms", "1ms"))
        for senders in mixes
    }
    run_tables({"long-links": long_links, "fetch": fetches, "sharing": sharing}, options)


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
    released = vpns.RELEASED.programs[0] if vpns.RELEASED.is_installed() else None
    if not released:
        print("SKIPPED: the release needs TUNHOP_RELEASED", file=sys.stderr)
    tables: dict[str, Contenders] = {
        "large": scale.large(released),
        "communities": scale.communities(),
        "growth": scale.growth(),
        "simulated-rest": {"Leipzig at rest": scale.leipzig_at_rest} if labs.LEIPZIG.exists() else {},
    }
    run_tables(tables, options)


def run_crowd(options: argparse.Namespace) -> None:
    run_tables({"crowd": {f"{count} agents": partial(crowd.measure, count) for count in (120, 250)}}, options)


def run_radio(options: argparse.Namespace) -> None:
    """Prints each table whose name matches. They are seeded simulations, so one round is enough."""
    tables = {"timers": radio.timers, "slow": radio.slow, "mprdv": radio.mprdv, "ns-3": radio.beside_ns3}
    for name, measure in tables.items():
        if re.search(options.only, name):
            figures = measure()
            (options.output / f"{name}.json").write_text(json.dumps(figures, indent=1))
            print(report.table(figures), end="\n\n")


def run_endurance(options: argparse.Namespace) -> None:
    run_tables({"endurance": {"tunhop": partial(forwarding.endure, vpns.TUNHOP)}}, options)


def run_startup(options: argparse.Namespace) -> None:
    run_tables({"startup": {"tunhop": startup.measure}}, options)


def run_healing(options: argparse.Namespace) -> None:
    tables: dict[str, Contenders] = {
        "outage": {"tunhop": healing.tunhop_outages, "babeld": healing.babeld_outage},
        "moving": {"tunhop": healing.moving},
        "rest": {"ring of 10": healing.ring_at_rest, "50 on a bridge": healing.bridge_at_rest},
    }
    run_tables(tables, options)


def run_multicast(options: argparse.Namespace) -> None:
    tables: dict[str, Contenders] = {
        "transmissions": {shape: partial(multicast.transmissions, shape) for shape in ("grid:5x5", "random:25")},
        "stream": {mode: partial(multicast.stream, mode) for mode in ("olsr", "fisheye", "cluster", "reactive")},
    }
    run_tables(tables, options)


SUITES: dict[str, Callable[[argparse.Namespace], None]] = {
    "forwarding": run_forwarding,
    "slow-links": run_slow_links,
    "endurance": run_endurance,
    "startup": run_startup,
    "gateway": run_gateway,
    "tcp": run_tcp,
    "firewall": run_firewall,
    "labs": run_labs,
    "crowd": run_crowd,
    "scale": run_scale,
    "radio": run_radio,
    "healing": run_healing,
    "multicast": run_multicast,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}; default: all")
    parser.add_argument("--only", default="", metavar="REGEX", help="measure only the rows whose names match")
    parser.add_argument("--rounds", type=int, default=3, help="each figure is the median of this many")
    parser.add_argument(
        "--seconds", type=int, default=3, choices=range(2, 61), metavar="2..60", help="the length of each transfer"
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
