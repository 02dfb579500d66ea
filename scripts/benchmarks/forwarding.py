"""Throughput, packet rate, delay, processor time and memory of each VPN."""

import json
import re
import statistics
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lab import Lab, cpu_seconds, lab_of, memory_mb, wait_until
from vpns import Vpn

DIRECT = "TCP direct, Gbit/s"
ONE_RELAY = "TCP 1 relay, Gbit/s"
THREE_RELAYS = "TCP 3 relays, Gbit/s"
FOUR_STREAMS = "4 streams, Gbit/s"
SMALL = "UDP 64 B, kpps"
LARGE = "UDP 1200 B, Gbit/s"
PING = "Ping idle, ms"
LOADED_PING = "Ping loaded, ms"
CPU = "CPU, s/GB"
MEMORY = "RSS, MB"
MEASURES = [DIRECT, ONE_RELAY, THREE_RELAYS, FOUR_STREAMS, SMALL, LARGE, PING, LOADED_PING, CPU, MEMORY]


@dataclass
class Path:
    """From n1 to an iperf3 server at the far end of a chain."""

    lab: Lab
    target: str
    last_node: int
    seconds: int

    def iperf(self, flags: str = "") -> Any:
        """What the server received."""
        server = self.lab.spawn(self.last_node, f"iperf3 -s -1 -B {self.target}")
        wait_until("iperf3 listens", lambda: self.lab.sh(self.last_node, "ss -Hltn sport 5201"))
        result = json.loads(self.lab.sh(1, f"iperf3 -J -c {self.target} -t {self.seconds} {flags}"))
        server.wait()
        if "error" in result:
            raise RuntimeError(result["error"])
        return result["end"]["sum_received"]

    def gigabits(self, flags: str = "") -> float:
        return float(self.iperf(flags)["bits_per_second"]) / 1e9

    def ping_command(self, seconds: float) -> str:
        return f"ping -i 0.02 -c {int(seconds * 50)} -W 1 {self.target}"


def median_ping(output: str) -> float:
    return statistics.median(float(time) for time in re.findall(r"time=([\d.]+)", output))


@contextmanager
def path_through(vpn: Vpn, relays: int, seconds: int) -> Iterator[tuple[Path, list[int]]]:
    """Also gives the VPN's process ids."""
    with lab_of(f"chain:{relays + 2}", "--no-start") as lab:
        target = vpn.set_up(lab, relays + 2)
        lab.wait_for_ping(1, target)
        yield Path(lab, target, relays + 2, seconds), [process.pid for process in lab.processes[: relays + 2]]


def measure(vpn: Vpn, seconds: int) -> dict[str, float]:
    figures = {}
    with path_through(vpn, 0, seconds) as (path, pids):
        figures[PING] = median_ping(path.lab.sh(1, path.ping_command(2)))
        before = sum(map(cpu_seconds, pids))
        received = path.iperf()
        figures[DIRECT] = received["bits_per_second"] / 1e9
        if pids:
            figures[CPU] = (sum(map(cpu_seconds, pids)) - before) / (received["bytes"] / 1e9)

        pinger = path.lab.spawn(1, f"sh -c 'sleep 0.5; exec {path.ping_command(seconds - 1)}'", "pings")
        path.iperf()
        pinger.wait()
        figures[LOADED_PING] = median_ping((path.lab.folder / "pings").read_text())

        figures[FOUR_STREAMS] = path.gigabits("-P 4")
        figures[SMALL] = path.gigabits("-u -b 0 -l 64") * 1e6 / (64 * 8)
        figures[LARGE] = path.gigabits("-u -b 0 -l 1200")
        if pids:
            figures[MEMORY] = max(map(memory_mb, pids))
    for name, relays in ((ONE_RELAY, 1), (THREE_RELAYS, 3)):
        if relays <= vpn.max_relays:
            with path_through(vpn, relays, seconds) as (path, pids):
                figures[name] = path.gigabits()
    return figures


def throughput(vpn: Vpn, seconds: int) -> dict[str, float]:
    with path_through(vpn, 0, seconds) as (path, _):
        small = path.gigabits("-u -b 0 -l 64") * 1e6 / (64 * 8)
        return {DIRECT: path.gigabits(), FOUR_STREAMS: path.gigabits("-P 4"), SMALL: small}


def endure(vpn: Vpn) -> dict[str, float]:
    """A minute of TCP one way and a UDP flood the other, through a relay."""
    with path_through(vpn, 1, 60) as (path, pids):
        lab = path.lab
        lab.spawn(1, "iperf3 -s -1 -p 5202")
        wait_until("iperf3 listens", lambda: lab.sh(1, "ss -Hltn sport 5202"))
        lab.spawn(3, "iperf3 -c 10.44.0.1 -p 5202 -u -b 0 -l 1200 -t 60", "flood")
        early: list[float] = []
        threading.Timer(10, lambda: early.extend(memory_mb(pid, "VmRSS") for pid in pids)).start()
        gigabits = path.gigabits("-P 4")
        return {
            "TCP, Gbit/s": gigabits,
            "Links lost": (lab.folder / "log").read_text().count("link down"),
            "RSS at 10 s, MB": max(early),
            "RSS at 60 s, MB": max(memory_mb(pid, "VmRSS") for pid in pids),
        }
