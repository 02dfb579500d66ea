"""Measures the throughput, packet rate, delay, processor time and memory of a VPN on a chain of hosts."""

import json
import os
import re
import statistics
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lab import IPERF_PORT, Lab, cpu_seconds, lab_of, memory_mb, wait_until
from report import Row
from vpns import Vpn

DIRECT = "TCP direct, Gbit/s"
ONE_RELAY = "TCP 1 relay, Gbit/s"
THREE_RELAYS = "TCP 3 relays, Gbit/s"
FOUR_STREAMS = "4 streams, Gbit/s"
SMALL = "UDP 64 B, kpps"
SMALL_RELAYED = "64 B 1 relay, kpps"
LARGE = "UDP 1200 B, Gbit/s"
PING = "Ping idle, ms"
LOADED_PING = "Ping loaded, ms"
CPU = "CPU, s/GB"
MEMORY = "RSS, MB"
COLUMNS = [
    DIRECT,
    ONE_RELAY,
    THREE_RELAYS,
    FOUR_STREAMS,
    SMALL,
    SMALL_RELAYED,
    LARGE,
    PING,
    LOADED_PING,
    CPU,
    MEMORY,
]

SMALL_PACKETS_PORT = 5300
PINGS_PER_SECOND = 50
IDLE_PING_SECONDS = 2


@dataclass
class Chain:
    """A chain of hosts that runs a VPN. Traffic goes from n1 to the last node."""

    lab: Lab
    last_node: int
    #: The last node's address in the VPN.
    target: str
    #: The VPN's processes.
    pids: list[int]
    #: The length of each transfer.
    seconds: int

    def iperf(self, flags: str = "") -> Any:
        """Runs one transfer, and returns iperf3's totals of what the server received."""
        server = self.lab.spawn(self.last_node, f"iperf3 -s -1 -B {self.target}")
        self.lab.wait_for_listener(self.last_node, IPERF_PORT)
        result = json.loads(self.lab.sh(1, f"iperf3 -J -c {self.target} -t {self.seconds} {flags}"))
        server.wait()
        if "error" in result:
            raise RuntimeError(result["error"])
        return result["end"]["sum_received"]

    def gigabits(self, flags: str = "") -> float:
        return float(self.iperf(flags)["bits_per_second"]) / 1e9

    def small_kilopackets(self) -> float:
        """Returns how many thousand small UDP packets arrive in a second."""
        program = os.environ["SMALL_PACKETS_BINARY"]
        host = f"[{self.target}]" if ":" in self.target else self.target
        address = f"'{host}:{SMALL_PACKETS_PORT}'"
        result = self.lab.folder / "small"
        result.write_text("")
        receiver = self.lab.spawn(self.last_node, f"{program} receive {address}", result.name)
        wait_until("the receiver listens", lambda: self.lab.sh(self.last_node, f"ss -Hlun sport {SMALL_PACKETS_PORT}"))
        self.lab.sh(1, f"{program} send {address} {self.seconds}")
        if receiver.wait():
            raise RuntimeError(result.read_text())
        return float(result.read_text()) / 1000

    def idle_ping_ms(self) -> float:
        return median_ping(self.lab.sh(1, self.ping_command(IDLE_PING_SECONDS)))

    def loaded_ping_ms(self) -> float:
        """Returns the round trip during a TCP transfer, leaving out its first and last half second."""
        pinger = self.lab.spawn(1, f"sh -c 'sleep 0.5; exec {self.ping_command(self.seconds - 1)}'", "pings")
        self.iperf()
        pinger.wait()
        return median_ping((self.lab.folder / "pings").read_text())

    def cpu_seconds(self) -> float:
        """Returns the processor time that the VPN has used on all nodes."""
        return sum(map(cpu_seconds, self.pids))

    def ping_command(self, seconds: int) -> str:
        return f"ping -i {1 / PINGS_PER_SECOND} -c {seconds * PINGS_PER_SECOND} -W 1 {self.target}"


def median_ping(output: str) -> float:
    return statistics.median(float(time) for time in re.findall(r"time=([\d.]+)", output))


@contextmanager
def chain_of(vpn: Vpn, relays: int, seconds: int) -> Iterator[Chain]:
    """Sets the VPN up with `relays` nodes between its two ends, and waits until it carries a ping."""
    nodes = relays + 2
    with lab_of(f"chain:{nodes}", "--no-start") as lab:
        target = vpn.set_up(lab, nodes)
        lab.wait_for_ping(1, target)
        pids = [process.pid for process in lab.processes[:nodes]]
        yield Chain(lab, nodes, target, pids, seconds)


def measure(vpn: Vpn, seconds: int) -> Row:
    """Measures every column that applies to the VPN."""
    figures = {}
    with chain_of(vpn, 0, seconds) as chain:
        figures[PING] = chain.idle_ping_ms()
        cpu_before = chain.cpu_seconds()
        received = chain.iperf()
        figures[DIRECT] = received["bits_per_second"] / 1e9
        if chain.pids:
            figures[CPU] = (chain.cpu_seconds() - cpu_before) / (received["bytes"] / 1e9)
        figures[LOADED_PING] = chain.loaded_ping_ms()
        figures[FOUR_STREAMS] = chain.gigabits("-P 4")
        figures[SMALL] = chain.small_kilopackets()
        figures[LARGE] = chain.gigabits("-u -b 0 -l 1200")
        if chain.pids:
            figures[MEMORY] = max(map(memory_mb, chain.pids))
    for column, relays in ((ONE_RELAY, 1), (THREE_RELAYS, 3)):
        if relays <= vpn.max_relays:
            with chain_of(vpn, relays, seconds) as chain:
                figures[column] = chain.gigabits()
                if relays == 1:
                    figures[SMALL_RELAYED] = chain.small_kilopackets()
    return figures


def throughput(vpn: Vpn, seconds: int) -> Row:
    """Measures only the throughput between two neighbours."""
    with chain_of(vpn, 0, seconds) as chain:
        small = chain.small_kilopackets()
        return {DIRECT: chain.gigabits(), FOUR_STREAMS: chain.gigabits("-P 4"), SMALL: small}


def endure(vpn: Vpn) -> Row:
    """Sends TCP one way and a UDP flood the other way, through a relay, for a minute."""
    seconds = 60
    flood_port = IPERF_PORT + 1
    with chain_of(vpn, 1, seconds) as chain:
        lab = chain.lab
        lab.spawn(1, f"iperf3 -s -1 -p {flood_port}")
        lab.wait_for_listener(1, flood_port)
        lab.spawn(3, f"iperf3 -c 10.44.0.1 -p {flood_port} -u -b 0 -l 1200 -t {seconds}", "flood")

        def resident_mb() -> list[float]:
            return [memory_mb(pid, "VmRSS") for pid in chain.pids]

        early_mb: list[float] = []
        threading.Timer(10, lambda: early_mb.extend(resident_mb())).start()
        gigabits = chain.gigabits("-P 4")
        return {
            "TCP, Gbit/s": gigabits,
            "Links lost": (lab.folder / "log").read_text().count("link down"),
            "RSS at 10 s, MB": max(early_mb),
            "RSS at 60 s, MB": max(resident_mb()),
        }
