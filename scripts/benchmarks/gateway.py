"""The userspace gateway: throughput, memory for many connections, and a bad link.

n1 (client) - n2 (gateway) - n3 (server)
"""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lab import Lab, lab_of, memory_mb, wait_until

SERVER = "203.0.113.10"
CONNECTIONS = 2000
CROWD = f"{sys.executable} -B {Path(__file__).with_name('connections.py')}"


@contextmanager
def gateway(via: str) -> Iterator[Lab]:
    with lab_of("chain:3", "--no-start") as lab:
        lab.sh(3, f"ip address add {SERVER} dev lo; ip route add 10.44.0.0/16 via 198.18.0.10")
        lab.sh(2, f"ip route add {SERVER} via 198.18.0.11; echo {int(via == 'kernel')} > /proc/sys/net/ipv4/ip_forward")
        lab.spawn(1, f"tunhop up --install-routes --forward 5201={SERVER}:5201 --forward 7000={SERVER}:7000")
        lab.spawn(2, f"tunhop up --announce {SERVER} --set announce.via={via}")
        lab.spawn(3, f"iperf3 -s -B {SERVER}")
        lab.wait_for_ping(1, SERVER)
        yield lab


def megabits(lab: Lab, command: str, seconds: int) -> float:
    wait_until("iperf3 is free", lambda: not lab.sh(3, "ss -Htn state established sport 5201"))
    return float(json.loads(lab.sh(1, f"{command} -J -t {seconds}"))["end"]["sum_received"]["bits_per_second"]) / 1e6


def both_ways(lab: Lab, command: str, seconds: int) -> dict[str, float]:
    return {"Up, Mbit/s": megabits(lab, command, seconds), "Down, Mbit/s": megabits(lab, f"{command} -R", seconds)}


def clean_link(client: str, via: str, seconds: int) -> dict[str, float]:
    commands = {
        "TUN": f"iperf3 -c {SERVER}",
        "exec": f"tunhop exec -- iperf3 -c {SERVER}",
        "forward": "iperf3 -c 127.0.0.1",
    }
    with gateway(via) as lab:
        return both_ways(lab, commands[client], seconds)


def bad_link(via: str, loss: str) -> dict[str, float]:
    with gateway(via) as lab:
        lab.verb("delay", "n1", "n2", "25ms")
        lab.verb("loss", "n1", "n2", loss)
        return both_ways(lab, f"iperf3 -c {SERVER}", 8)


def many_connections(seconds: int) -> dict[str, float]:
    """Through a forward, so that both nodes end every connection in userspace."""
    with gateway("userspace") as lab:
        agents = [process.pid for process in lab.processes[:2]]

        def memory(field: str) -> float:
            return max(memory_mb(pid, field) for pid in agents)

        figures = {"RSS before, MB": memory("VmRSS")}
        lab.spawn(3, f"{CROWD} serve {SERVER}")
        wait_until("the server listens", lambda: lab.sh(3, "ss -Hltn sport 7000"))
        clients = lab.spawn(1, f"{CROWD} {CONNECTIONS} 127.0.0.1", "clients")
        wait_until("every connection has had its data", lambda: "done" in (lab.folder / "clients").read_text(), 120)
        figures["Peak RSS, MB"] = memory("VmHWM")
        figures["One more download, Mbit/s"] = megabits(lab, f"iperf3 -R -c {SERVER}", seconds)
        clients.terminate()
        wait_until("the connections are closed", lambda: not lab.sh(2, "ss -Htn state established dport 7000"))
        time.sleep(3)
        return figures | {"RSS afterwards, MB": memory("VmRSS")}


def failover() -> dict[str, float]:
    """n1 - n2 - n3 (exit) - n4 (server) - n5 (exit) - n6 - n1"""
    figures = {}
    for fault in ("kill -9", "uplink down", "uplink silent"):
        with lab_of("ring:6", "--no-start") as lab:
            lab.sh(4, f"ip address add {SERVER} dev lo")
            lab.sh(3, "ip route add default via 198.18.0.27")
            lab.sh(5, "ip route add default via 198.18.0.34")
            lab.spawn(4, f"{CROWD} serve {SERVER}")
            exit_flags = f"--announce 0.0.0.0/0 --set announce.health_check={SERVER}:7000"
            first = lab.spawn(3, f"tunhop up {exit_flags}")
            for node, flags in ((1, "--install-routes --exit auto"), (2, ""), (6, "")):
                lab.spawn(node, f"tunhop up {flags}")
            lab.wait_for_ping(1, SERVER)
            lab.spawn(5, f"tunhop up {exit_flags}")
            lab.wait_for_ping(1, "10.44.0.5")
            time.sleep(2)
            start = time.monotonic()
            if fault == "kill -9":
                first.kill()
            elif fault == "uplink down":
                lab.sh(4, "ip link set to-n3 down")
            else:
                lab.verb("cut", "n3", "n4")
            lab.sh(
                1,
                f"for try in $(seq 200); do timeout 0.1 bash -c ': </dev/tcp/{SERVER}/7000' && exit; sleep 0.02; done; false",
            )
            figures[f"Next connection after {fault}, s"] = time.monotonic() - start
    return figures
