"""Measures multicast among 25 agents: the transmissions that a packet takes, and a stream with and without a cut."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from datagrams import PAYLOAD_SIZE, PORT
from lab import Lab, agents_of, cpu_seconds, lab_of, wait_until
from report import Row

DATAGRAMS = f"{sys.executable} -B {Path(__file__).with_name('datagrams.py').resolve()}"
NODES = range(1, 26)
SOURCE = 1
LISTENERS = [5, 9, 13, 21, 25]
GROUP = "239.1.2.3"
MDNS = "224.0.0.251"
#: This makes 10 Mbit/s of payload.
STREAM_RATE = round(10e6 / 8 / PAYLOAD_SIZE)
STREAM_PACKETS = 10 * STREAM_RATE
COUNTED_PACKETS = 100
COUNTED_RATE = 50
#: A datagram of this size shares its frame with no other, and needs no pieces even in a flood.
COUNTED_SIZE = 1200
#: The costs of links that were measured while all agents started have settled by then.
SETTLING_SECONDS = 10
#: The last packets have arrived by then.
DRAINING_SECONDS = 0.5
#: These are the first bytes of the frames that carry data.
DATA_KINDS = "0x18, 0x19, 0x1a, 0x1b, 0x1d, 0x1f"

Link = tuple[int, int]
"""One direction of a link, as the nodes that send and receive on it."""


@contextmanager
def counting_lab(topology: str, mode: str) -> Iterator[Lab]:
    """Brings a lab up in which all take part, and each node counts the data frames that come on each link."""
    with lab_of(topology, "--set", "multicast=true", "--set", f"routing.mode={mode}") as lab:
        for node in NODES:
            rules = ["add table inet t", "add chain inet t in { type filter hook input priority 0; }"]
            for link in lab.sh(node, "ip -brief link | grep -o '^to-n[0-9]*'").split():
                # A run of datagrams would otherwise cross the link, and be counted, as one.
                lab.sh(node, f"ip link set {link} gso_max_segs 1")
                match = f"iifname {link} udp dport 6980 @th,64,8 {{ {DATA_KINDS} }}"
                rules.append(f'add rule inet t in {match} counter comment "{link.removeprefix("to-n")}"')
            lab.sh(node, f"nft '{'; '.join(rules)}'")
        time.sleep(SETTLING_SECONDS)
        yield lab


def frames_by_link(lab: Lab) -> dict[Link, int]:
    counts = {}
    for node in NODES:
        for item in json.loads(lab.sh(node, "nft --json list table inet t"))["nftables"]:
            if "comment" in (rule := item.get("rule", {})):
                counts[int(rule["comment"]), node] = rule["expr"][-1]["counter"]["packets"]
    return counts


def frames_during(lab: Lab, work: Callable[[], object]) -> dict[Link, int]:
    """Returns the data frames on each link that has carried any during `work`."""
    before = frames_by_link(lab)
    work()
    time.sleep(DRAINING_SECONDS)
    return {link: count - before[link] for link, count in frames_by_link(lab).items() if count > before[link]}


def send_command(destinations: list[str], count: int, per_second: int) -> str:
    return f"{DATAGRAMS} send {' '.join(destinations)} --count {count} --per-second {per_second}"


@contextmanager
def listening(lab: Lab) -> Iterator[list[Any]]:
    """Has the listeners join the group. Afterwards, the list holds what each has heard."""
    processes = [lab.spawn(node, f"{DATAGRAMS} listen {GROUP}", f"heard{node}") for node in LISTENERS]
    wait_until("all have joined", lambda: all(lab.ask(node, "status")["multicast"]["groups"] for node in LISTENERS))
    time.sleep(DRAINING_SECONDS)
    heard: list[Any] = []
    yield heard
    for node, process in zip(LISTENERS, processes, strict=True):
        process.terminate()
        process.wait()
        path = lab.folder / f"heard{node}"
        heard.append(json.loads(path.read_text()))
        path.unlink()


def transmissions(topology: str) -> Row:
    """Counts the frames that one packet takes, beside those of one unicast copy for each receiver."""
    others = [node for node in NODES if node != SOURCE]
    ways = {
        "Stream to 5": [GROUP],
        "5 copies": [f"10.44.0.{node}" for node in LISTENERS],
        "Flood to 24": [MDNS],
        "24 copies": [f"10.44.0.{node}" for node in others],
    }
    row = {}
    with counting_lab(topology, "olsr") as lab, listening(lab):
        for node in others:
            # The ICMP errors of a closed port would be counted too.
            lab.sh(node, f"nft add rule inet t in udp dport {PORT} drop")
        for name, destinations in ways.items():
            command = f"{send_command(destinations, COUNTED_PACKETS, COUNTED_RATE)} --size {COUNTED_SIZE}"
            frames = frames_during(lab, partial(lab.sh, SOURCE, command))
            row[name] = sum(frames.values()) / COUNTED_PACKETS
            row[f"{name}, busiest link"] = max(frames.values()) / COUNTED_PACKETS
    return row


def links_to_no_listener(frames: dict[Link, int]) -> int:
    """Counts the links that have carried frames, and from whose far end no such links lead to a listener."""
    leading = set(LISTENERS)
    while further := {sender for sender, receiver in frames if receiver in leading} - leading:
        leading |= further
    return sum(receiver not in leading for _, receiver in frames)


def stream(mode: str) -> Row:
    """Sends 10 Mbit/s across a grid for 10 s. Then does so again, and midway cuts a link that the far corner needs."""
    command = send_command([GROUP], STREAM_PACKETS, STREAM_RATE)
    with counting_lab("grid:5x5", mode) as lab:
        agents = agents_of(lab)
        with listening(lab) as whole:
            cpu_before = [cpu_seconds(pid) for pid in agents]
            frames = frames_during(lab, lambda: lab.sh(SOURCE, command))
            cpu = max(cpu_seconds(pid) - before for pid, before in zip(agents, cpu_before, strict=True))
        with listening(lab) as interrupted:
            sender = lab.spawn(SOURCE, command)
            time.sleep(3)
            cut_above(lab, LISTENERS[-1])
            sender.wait()
            time.sleep(DRAINING_SECONDS)
    return {
        "Delivered, %": 100 * min(heard["distinct"] for heard in whole) / STREAM_PACKETS,
        "Duplicates": sum(heard["duplicates"] for heard in whole + interrupted),
        "Frames for each packet": sum(frames.values()) / STREAM_PACKETS,
        "Busiest link": max(frames.values()) / STREAM_PACKETS,
        "Links to no listener": links_to_no_listener(frames),
        "First packet, ms": 1000 * max(heard["first_delay"] for heard in whole),
        "Busiest agent, % of a core": 100 * cpu * STREAM_RATE / STREAM_PACKETS,
        "Lost to a cut, ms": 1000 * (STREAM_PACKETS - min(heard["distinct"] for heard in interrupted)) / STREAM_RATE,
    }


def cut_above(lab: Lab, listener: int) -> None:
    """Cuts the link in the middle of the way by which the stream comes to `listener`."""
    way = [f"n{listener}"]
    while parent := lab.ask(int(way[-1].removeprefix("n")), "status")["multicast"]["streams"][0]["from"]:
        way.append(parent)
    middle = len(way) // 2
    lab.verb("cut", way[middle - 1], way[middle])
