"""Measures a gateway: its throughput on a clean link, its memory under load, failover, and a large routing table.

The first two use this chain:

n1 (client) - n2 (gateway) - n3 (server)
"""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address
from pathlib import Path

from connections import PORTS as ECHO_PORTS
from lab import IPERF_PORT, Lab, lab_of, memory_mb, process_cpu_seconds, wait_until
from report import Row

SERVER = "203.0.113.10"
ECHO_PORT = ECHO_PORTS[0]
#: This is above the default, so that one client can open all the connections.
FLOWS_PER_MEMBER = 16_384
HOST_ROUTES = 300_000
CHANGE_GAP_SECONDS = 1
CONNECTIONS_SCRIPT = f"{sys.executable} -B {Path(__file__).with_name('connections.py')}"


@contextmanager
def gateway(via: str, flags: str = "", tunhop: str = "tunhop") -> Iterator[Lab]:
    """Sets the chain up, with a gateway that forwards in the "kernel" or in "userspace".

    Both agents are the binary `tunhop`, and get the `flags`.
    """
    with lab_of("chain:3", "--no-start") as lab:
        lab.sh(3, f"ip address add {SERVER} dev lo; ip route add 10.44.0.0/16 via 198.18.0.10")
        ip_forward = 1 if via == "kernel" else 0
        lab.sh(2, f"ip route add {SERVER} via 198.18.0.11; echo {ip_forward} > /proc/sys/net/ipv4/ip_forward")
        forwards = " ".join(f"--forward {port}={SERVER}:{port}" for port in (IPERF_PORT, *ECHO_PORTS))
        lab.spawn(1, f"{tunhop} up --install-routes {forwards} {flags}")
        lab.spawn(2, f"{tunhop} up --announce {SERVER} --set announce.via={via} {flags}")
        lab.spawn(3, f"iperf3 -s -B {SERVER}")
        lab.wait_for_ping(1, SERVER)
        yield lab


def megabits(lab: Lab, command: str, seconds: int) -> float:
    """Runs an iperf3 client on n1, once the server has finished with the last, and returns its throughput."""
    wait_until("iperf3 is free", lambda: not lab.sh(3, f"ss -Htn state established sport {IPERF_PORT}"))
    return received_megabits(lab.sh(1, f"{command} -J -t {seconds}"))


def received_megabits(iperf_report: str) -> float:
    return float(json.loads(iperf_report)["end"]["sum_received"]["bits_per_second"]) / 1e6


def iperf_client(client: str) -> str:
    """Returns the command of a client that reaches the gateway by its "TUN", by "exec" or by a "forward"."""
    return {
        "TUN": f"iperf3 -c {SERVER}",
        "exec": f"tunhop exec -- iperf3 -c {SERVER}",
        "forward": "iperf3 -c 127.0.0.1",
    }[client]


def clean_link(client: str, via: str, tunhop: str, seconds: int) -> Row:
    with gateway(via, tunhop=tunhop) as lab:
        command = iperf_client(client)
        return {"Up, Mbit/s": megabits(lab, command, seconds), "Down, Mbit/s": megabits(lab, f"{command} -R", seconds)}


def under_load(role: str, count: int, seconds: int) -> Row:
    """Puts a load of connections.py on the gateway, and measures the larger of the two agents.

    Connections go through a forward, so that both nodes end every one in userspace. A flood comes from the TUN.
    """
    with gateway("userspace", f"--set announce.flows_per_member={FLOWS_PER_MEMBER}") as lab:
        agents = [process.pid for process in lab.processes[:2]]

        def memory(field: str) -> float:
            return max(memory_mb(pid, field) for pid in agents)

        figures = {"RSS before, MB": memory("VmRSS")}
        lab.spawn(3, f"{CONNECTIONS_SCRIPT} serve {SERVER}")
        lab.wait_for_listener(3, ECHO_PORTS[-1])
        if role == "flood":
            chain = "add table t; add chain t input { type filter hook input priority 0; }"
            lab.sh(1, f"nft '{chain}; add rule t input tcp sport {ECHO_PORT} drop'")
        address = SERVER if role == "flood" else "127.0.0.1"
        clients = lab.spawn(1, f"{CONNECTIONS_SCRIPT} {role} {count} {address}", "clients")
        wait_until("the load is in place", lambda: "done" in (lab.folder / "clients").read_text(), 120)
        figures["Peak RSS, MB"] = memory("VmHWM")
        if role == "flood":
            # The flooding member's own new connections wait for the flood's to time out.
            return figures
        figures["One more download, Mbit/s"] = megabits(lab, f"iperf3 -R -c {SERVER}", seconds)
        clients.terminate()
        wait_until("the connections are closed", lambda: not lab.sh(2, f"ss -Htn state established dport {ECHO_PORT}"))
        time.sleep(3)
        return figures | {"RSS afterwards, MB": memory("VmRSS")}


def start_two_exits(lab: Lab) -> subprocess.Popen[str]:
    """Starts this ring, in which n1 uses n3, and returns the agent of n3.

    n1 - n2 - n3 (exit) - n4 (server) - n5 (exit) - n6 - n1
    """
    lab.sh(4, f"ip address add {SERVER} dev lo")
    lab.sh(3, "ip route add default via 198.18.0.27")
    lab.sh(5, "ip route add default via 198.18.0.34")
    lab.spawn(4, f"{CONNECTIONS_SCRIPT} serve {SERVER}")
    start_exit = f"tunhop up --announce 0.0.0.0/0 --set announce.health_check={SERVER}:{ECHO_PORT}"
    first_exit = lab.spawn(3, start_exit)
    lab.spawn(1, "tunhop up --install-routes --exit auto")
    lab.spawn(2, "tunhop up")
    lab.spawn(6, "tunhop up")
    lab.wait_for_ping(1, SERVER)
    lab.spawn(5, start_exit)
    lab.wait_for_ping(1, "10.44.0.5")
    time.sleep(2)
    return first_exit


def failover() -> Row:
    """Measures how soon a client can connect again after each way in which its exit can fail."""
    faults: dict[str, Callable[[Lab, subprocess.Popen[str]], object]] = {
        "kill -9": lambda _, first_exit: first_exit.kill(),
        "uplink down": lambda lab, _: lab.sh(4, "ip link set to-n3 down"),
        "uplink silent": lambda lab, _: lab.verb("cut", "n3", "n4"),
    }
    connect = f"timeout 0.1 bash -c ': </dev/tcp/{SERVER}/{ECHO_PORT}'"
    figures = {}
    for name, cause_fault in faults.items():
        with lab_of("ring:6", "--no-start") as lab:
            first_exit = start_two_exits(lab)
            start = time.monotonic()
            cause_fault(lab, first_exit)
            lab.sh(1, f"for try in $(seq 200); do {connect} && exit; sleep 0.02; done; false")
            figures[f"Next connection after {name}, s"] = time.monotonic() - start
    return figures


def large_routing_table(tunhop: str) -> Row:
    """Measures the processor time that an exit spends on a change to a host that has many routes."""
    with lab_of("chain:2", "--no-start") as lab:
        first = IPv4Address("100.64.0.0")
        routes = "".join(f"route add {first + number}/32 via 198.18.0.3\n" for number in range(HOST_ROUTES))
        lab.sh(1, f"ip -batch {lab.write('routes', routes)}; ip route add default via 198.18.0.3")
        agent = lab.spawn(1, f"{tunhop} up --announce 0.0.0.0/0")
        wait_until("the exit is up", lambda: lab.succeeds(1, f"{tunhop} status"))

        def add_route(number: int) -> None:
            lab.sh(1, f"ip route add 192.168.{number}.0/24 via 198.18.0.3")
            # The node shows no sign of having dealt with this, and would take changes that come close together as one.
            time.sleep(CHANGE_GAP_SECONDS)

        def lose_default_route(_number: int) -> None:
            change_default_route("delete", "not announcing")
            change_default_route("add", "announcing all")

        def change_default_route(verb: str, logged_words: str) -> None:
            log = lab.folder / "log"
            earlier = log.read_text().count(logged_words)
            lab.sh(1, f"ip route {verb} default via 198.18.0.3")
            wait_until("the exit follows", lambda: log.read_text().count(logged_words) > earlier)

        def is_idle() -> bool:
            before = process_cpu_seconds(agent.pid)
            time.sleep(CHANGE_GAP_SECONDS)
            return process_cpu_seconds(agent.pid) == before

        def cost_ms(change: Callable[[int], None], count: int) -> float:
            # The node may still be reading the table in the background, as it does after its start.
            wait_until("the exit is idle", is_idle)
            before = process_cpu_seconds(agent.pid)
            for number in range(count):
                change(number)
            return 1000 * (process_cpu_seconds(agent.pid) - before) / count

        return {
            "A new route, ms": cost_ms(add_route, 10),
            "The default route lost and back, ms": cost_ms(lose_default_route, 3),
            "Peak RSS, MB": memory_mb(agent.pid),
        }
