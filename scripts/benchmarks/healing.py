"""How long faults interrupt traffic, and what a mesh costs at rest."""

import json
import re
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from lab import Lab, agents_of, cpu_seconds, lab_of, wait_until

# Paths that were tried while the mesh formed are dropped after a minute.
SETTLING = 75
RESTING = 30


def outage(lab: Lab, source: int, target: str, fault: Callable[[], object]) -> float:
    """The longest gap between replies to a ping at 50 Hz, less the gap that is always there."""
    log = lab.folder / "pings"
    log.write_text("")

    def replies() -> list[float]:
        return [float(stamp) for stamp in re.findall(r"\[([\d.]+)\] 64 bytes", log.read_text())]

    # A ping that has no route at all exits, so it is started again.
    loop = f"for try in $(seq 3000); do ping -D -i 0.02 -w 90 {target}; sleep 0.02; done"
    pinger = lab.spawn(source, f"timeout 90 sh -c '{loop}'", "pings")
    wait_until("the ping runs", lambda: len(replies()) > 100)
    fault()
    start = time.time()
    wait_until("the ping is back", lambda: sum(stamp > start for stamp in replies()) > 100, 80)
    pinger.terminate()
    return max(later - earlier for earlier, later in pairwise(replies())) - 0.02


def tunhop_outages() -> dict[str, float]:
    """n1 pings n3 through n2."""
    figures = {}
    for name, verb in (("Silent link, ms", ("cut", "n2", "n3")), ("SIGTERM, ms", ("stop", "n2"))):
        with lab_of("ring:6") as lab:
            figures[name] = 1000 * outage(lab, 1, "10.44.0.3", partial(lab.verb, *verb))
    return figures


def babeld_outage() -> dict[str, float]:
    with lab_of("ring:6", "--no-start") as lab:
        for node in range(1, 7):
            links = [f"to-n{(node + step) % 6 + 1}" for step in (-2, 0)]
            lab.sh(node, f"ip address add 10.44.0.{node}/32 dev lo")
            lab.sh(node, "; ".join(f"ip address add fe80::{node}/64 dev {link} nodad" for link in links))
            lab.spawn(node, f"babeld -I '' -S babel{node} {' '.join(links)}")
        wait_until("n1 routes through n2", lambda: "to-n2" in lab.sh(1, "ip route show 10.44.0.3"))
        time.sleep(10)
        drop = "nft 'add table inet t; add chain inet t in {{ type filter hook prerouting priority 0; }}; add rule inet t in iif {} drop'"
        cut = (partial(lab.sh, 2, drop.format("to-n3")), partial(lab.sh, 3, drop.format("to-n2")))
        return {"Silent link, ms": 1000 * outage(lab, 1, "-I 10.44.0.1 10.44.0.3", lambda: [end() for end in cut])}


def moving() -> dict[str, float]:
    with lab_of("chain:2") as lab:
        lab.spawn(1, "iperf3 -s")
        wait_until("iperf3 listens", lambda: lab.sh(1, "ss -Hltn sport 5201"))
        lab.spawn(2, "iperf3 -c 10.44.0.1 -t 20 -b 200M")
        move = "ip address delete 198.18.0.3/29 dev to-n1; ip address add 198.18.0.4/29 dev to-n1"
        roaming = outage(lab, 1, "10.44.0.2", partial(lab.sh, 2, move))
    return {"New address, ms": 1000 * roaming, "First packet to direct path, ms": 1000 * punching()}


def punching() -> float:
    """n1 - n2 (NAT) - n3 (public member) - n4 (NAT) - n5"""
    with lab_of("chain:5", "--no-start", "--set", "discovery.direct_paths=true") as lab:
        masquerade = "add table nat; add chain nat out { type nat hook postrouting priority 100; }; add rule nat out oif to-n3 masquerade"
        for node, via in ((1, 3), (2, 11), (4, 18), (5, 26)):
            lab.sh(node, f"ip route add default via 198.18.0.{via}")
        for node in (2, 3, 4):
            lab.sh(node, "echo 1 > /proc/sys/net/ipv4/ip_forward" + ("" if node == 3 else f"; nft '{masquerade}'"))
        for node, peer in ((3, "''"), (1, "198.18.0.11"), (5, "198.18.0.18")):
            lab.spawn(node, f"tunhop up --peer {peer}")
        wait_until("the mesh is whole", lambda: "n5" in lab.attempt(1, "tunhop routes").stdout)
        start = time.monotonic()
        lab.spawn(1, "ping -i 0.02 -c 500 10.44.0.5")
        wait_until("the path is direct", lambda: all(route["hops"] == 1 for route in lab.ask(1, "routes")))
        return time.monotonic() - start


def at_rest(lab: Lab, nodes: range, pids: list[int]) -> dict[str, float]:
    """Of the busiest node, with Ethernet's header."""

    def sent(node: int) -> int:
        return sum(
            link["stats64"]["tx"]["bytes"] for link in json.loads(lab.sh(node, "ip -json -stats link show type veth"))
        )

    time.sleep(SETTLING)
    before = [(sent(node), time.monotonic()) for node in nodes]
    seconds_before, start = [cpu_seconds(pid) for pid in pids], time.monotonic()
    time.sleep(RESTING)
    cpu = max(cpu_seconds(pid) - used for pid, used in zip(pids, seconds_before, strict=True)) / (
        time.monotonic() - start
    )
    rates = [
        (sent(node) - count) / (time.monotonic() - then) for node, (count, then) in zip(nodes, before, strict=True)
    ]
    links = max(lab.ask(node, "status")["neighbors"] for node in nodes)
    return {"Sent, B/s": max(rates), "CPU, % of a core": 100 * cpu, "Links": links}


def ring_at_rest() -> dict[str, float]:
    with lab_of("ring:10") as lab:
        return at_rest(lab, range(1, 11), agents_of(lab))


def bridge_at_rest() -> dict[str, float]:
    """n1 is the bridge. The others have only the secret."""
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
            for node in members:
                wait_until(
                    "the mesh is whole",
                    partial(lambda n: '"reachable": 49' in lab.attempt(n, "tunhop status --json").stdout, node),
                )
            return at_rest(lab, members, [process.pid for process in lab.processes])
