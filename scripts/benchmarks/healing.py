"""Measures how long faults interrupt traffic, and what a mesh costs at rest."""

import json
import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from lab import IPERF_PORT, Lab, agents_of, cpu_seconds, lab_of, underlay, wait_until
from report import Row

# Paths that were tried while the mesh formed are dropped after a minute.
SETTLING_SECONDS = 75
RESTING_SECONDS = 30
PING_INTERVAL = 0.02
# A ping counts as running once it has had more replies than this.
STEADY_REPLIES = 100


def outage(lab: Lab, source: int, target: str, fault: Callable[[], object]) -> float:
    """Causes a fault during a ping, and returns the longest gap between replies, less the ping's own interval."""
    log = lab.folder / "pings"
    log.write_text("")

    def reply_times() -> list[float]:
        return [float(stamp) for stamp in re.findall(r"\[([\d.]+)\] 64 bytes", log.read_text())]

    # A ping that has no route at all exits, so it is started again.
    loop = f"for try in $(seq 3000); do ping -D -i {PING_INTERVAL} -w 90 {target}; sleep {PING_INTERVAL}; done"
    pinger = lab.spawn(source, f"timeout 90 sh -c '{loop}'", "pings")
    wait_until("the ping runs", lambda: len(reply_times()) > STEADY_REPLIES)
    fault()
    start = time.time()
    wait_until("the ping is back", lambda: sum(stamp > start for stamp in reply_times()) > STEADY_REPLIES, 80)
    pinger.terminate()
    return max(later - earlier for earlier, later in pairwise(reply_times())) - PING_INTERVAL


def tunhop_outages() -> Row:
    """Measures the outage when n1 pings n3 through n2, and that path fails."""
    figures = {}
    duplicates = 0
    for name, verb in (("Silent link, ms", ("cut", "n2", "n3")), ("SIGTERM, ms", ("stop", "n2"))):
        with lab_of("ring:6") as lab:
            figures[name] = 1000 * outage(lab, 1, "10.44.0.3", partial(lab.verb, *verb))
            duplicates += (lab.folder / "pings").read_text().count("DUP!")
    return figures | {"Duplicates": duplicates}


def babeld_outage() -> Row:
    """Measures the same silent link with babeld, a routing daemon for meshes."""
    with lab_of("ring:6", "--no-start") as lab:
        for node in range(1, 7):
            previous = 6 if node == 1 else node - 1
            following = 1 if node == 6 else node + 1
            links = [f"to-n{previous}", f"to-n{following}"]
            lab.sh(node, f"ip address add 10.44.0.{node}/32 dev lo")
            lab.sh(node, "; ".join(f"ip address add fe80::{node}/64 dev {link} nodad" for link in links))
            lab.spawn(node, f"babeld -I '' -S babel{node} {' '.join(links)}")
        wait_until("n1 routes through n2", lambda: "to-n2" in lab.sh(1, "ip route show 10.44.0.3"))
        time.sleep(10)

        def cut() -> None:
            drop_all_from(lab, 2, "to-n3")
            drop_all_from(lab, 3, "to-n2")

        return {"Silent link, ms": 1000 * outage(lab, 1, "-I 10.44.0.1 10.44.0.3", cut)}


def drop_all_from(lab: Lab, node: int, interface: str) -> None:
    """Drops all that arrives on an interface. `tunhop lab cut` would miss babeld's multicast and link-local traffic."""
    chain = "add table inet t; add chain inet t in { type filter hook prerouting priority 0; }"
    lab.sh(node, f"nft '{chain}; add rule inet t in iif {interface} drop'")


def moving() -> Row:
    """Measures the outage when a busy node changes its address, and the time that hole punching takes."""
    with lab_of("chain:2") as lab:
        lab.spawn(1, "iperf3 -s")
        lab.wait_for_listener(1, IPERF_PORT)
        lab.spawn(2, "iperf3 -c 10.44.0.1 -t 20 -b 200M")
        move = "ip address delete 198.18.0.3/29 dev to-n1; ip address add 198.18.0.4/29 dev to-n1"
        roaming = outage(lab, 1, "10.44.0.2", partial(lab.sh, 2, move))
    return {"New address, ms": 1000 * roaming, "First packet to direct path, ms": 1000 * hole_punching()}


def hole_punching() -> float:
    """Returns the seconds from the first packet between n1 and n5 until they have a direct path.

    n1 - n2 (NAT) - n3 (public member) - n4 (NAT) - n5
    """
    with lab_of("chain:5", "--no-start", "--set", "discovery.direct_paths=true") as lab:
        for node, towards_n3 in ((1, 2), (2, 3), (4, 3), (5, 4)):
            lab.sh(node, f"ip route add default via {underlay(towards_n3, node)}")
        for node in (2, 3, 4):
            lab.sh(node, "echo 1 > /proc/sys/net/ipv4/ip_forward")
        chain = "add table nat; add chain nat out { type nat hook postrouting priority 100; }"
        for node in (2, 4):
            lab.sh(node, f"nft '{chain}; add rule nat out oif to-n3 masquerade'")
        for node, peer in ((3, "''"), (1, underlay(3, 2)), (5, underlay(3, 4))):
            lab.spawn(node, f"tunhop up --peer {peer}")
        wait_until("the mesh is whole", lambda: "n5" in lab.attempt(1, "tunhop routes").stdout)
        start = time.monotonic()
        lab.spawn(1, "ping -i 0.02 -c 500 10.44.0.5")
        wait_until("the path is direct", lambda: all(route["hops"] == 1 for route in lab.ask(1, "routes")))
        return time.monotonic() - start


class RateMeter:
    """Measures how fast a counter grows, from the moment when the meter is made."""

    def __init__(self, read_counter: Callable[[], float]) -> None:
        self.read_counter = read_counter
        self.first_count = read_counter()
        self.start = time.monotonic()

    def per_second(self) -> float:
        return (self.read_counter() - self.first_count) / (time.monotonic() - self.start)


def bytes_sent(lab: Lab, node: int) -> int:
    """Returns the bytes that a node has sent on all of its links, with Ethernet's headers."""
    links = json.loads(lab.sh(node, "ip -json -stats link show type veth"))
    return sum(link["stats64"]["tx"]["bytes"] for link in links)


def at_rest(lab: Lab, nodes: range, pids: list[int]) -> Row:
    """Returns the most traffic, processor time and links that any node has while the mesh carries no data."""
    time.sleep(SETTLING_SECONDS)
    traffic_meters = [RateMeter(partial(bytes_sent, lab, node)) for node in nodes]
    cpu_meters = [RateMeter(partial(cpu_seconds, pid)) for pid in pids]
    time.sleep(RESTING_SECONDS)
    cpu = max(meter.per_second() for meter in cpu_meters)
    traffic = max(meter.per_second() for meter in traffic_meters)
    links = max(lab.ask(node, "status")["neighbors"] for node in nodes)
    return {"Sent, B/s": traffic, "CPU, % of a core": 100 * cpu, "Links": links}


def ring_at_rest() -> Row:
    with lab_of("ring:10") as lab:
        return at_rest(lab, range(1, 11), agents_of(lab))


def bridge_at_rest() -> Row:
    """Measures 50 members on one LAN, who are given no peers and discover each other. n1 is the Ethernet bridge."""
    members = range(2, 52)
    star = {
        "nodes": [{"id": f"n{node}"} for node in (1, *members)],
        "links": [{"source": "n1", "target": f"n{node}"} for node in members],
    }
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(star, file)
        file.flush()
        with lab_of(
            file.name, "--no-start", "--set", "discovery.lan=true", "--set", "discovery.direct_paths=true"
        ) as lab:
            lab.sh(1, "ip link add lan up type bridge; for n in $(seq 2 51); do ip link set to-n$n master lan; done")
            for node in members:
                lab.sh(node, f"ip address flush dev to-n1; ip address add 192.168.1.{node}/24 dev to-n1")
                lab.spawn(node, "tunhop up --peer ''")

            def reaches_all(node: int) -> bool:
                return f'"reachable": {len(members) - 1}' in lab.attempt(node, "tunhop status --json").stdout

            for node in members:
                wait_until("the mesh is whole", partial(reaches_all, node))
            return at_rest(lab, members, [process.pid for process in lab.processes])
