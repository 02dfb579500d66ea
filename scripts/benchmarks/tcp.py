"""Measures the userspace TCP beside the kernel's BBR, on links with delay, loss and a bottleneck."""

import re
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gateway import SERVER, gateway, iperf_client, megabits, received_megabits
from lab import IPERF_PORT, Lab, lab_of, underlay, wait_until
from report import Row

ONE_WAY_DELAY = "25ms"
TRANSFER_SECONDS = 10
FETCH_BYTES = 100_000
FETCHES = 9
HTTP_PORT = 8000
BOTTLENECK = "tbf rate 20mbit burst 4k latency 250ms"
#: Sharing settles only after both flows have probed the round trip together, which BBR does every 10 s.
SHARING_SECONDS = 35
SETTLING_SECONDS = 11


def long_link(client: str, via: str, loss: str) -> Row:
    """Measures both directions. Our TCP sends all that comes down, and what a forward sends up."""
    with gateway(via) as lab:
        lab.verb("delay", "n1", "n2", ONE_WAY_DELAY)
        lab.verb("loss", "n1", "n2", loss)
        command = f"{iperf_client(client)} -C bbr"
        return {
            "Up, Mbit/s": megabits(lab, command, TRANSFER_SECONDS),
            "Down, Mbit/s": megabits(lab, f"{command} -R", TRANSFER_SECONDS),
        }


def fetch(client: str, via: str) -> Row:
    """Measures a small download on a new connection, of which the kernel remembers nothing."""
    with gateway(via, f"--forward {HTTP_PORT}={SERVER}:{HTTP_PORT}") as lab:
        lab.verb("delay", "n1", "n2", ONE_WAY_DELAY)
        lab.sh(3, "cd /proc/sys/net/ipv4; echo bbr > tcp_congestion_control; echo 1 > tcp_no_metrics_save")
        lab.write("www/file", "x" * FETCH_BYTES)
        lab.spawn(3, f"busybox httpd -f -p {HTTP_PORT} -h www")
        lab.wait_for_listener(3, HTTP_PORT)
        host = "127.0.0.1" if client == "forward" else SERVER
        command = f"curl -sSf -o /dev/null -w %{{time_total}} http://{host}:{HTTP_PORT}/file"
        return {"100 kB, ms": 1000 * statistics.median(float(lab.sh(1, command)) for _ in range(FETCHES))}


@contextmanager
def bottleneck(delay: str) -> Iterator[Lab]:
    """Sets this chain up, in which the router n2 sends to the client at 20 Mbit/s.

    n1 (client) - n2 (router) - n3 (gateway) - n4 (server)
    """
    with lab_of("chain:4", "--no-start") as lab:
        lab.sh(2, f"echo 1 > /proc/sys/net/ipv4/ip_forward; tc qdisc add dev to-n1 root {BOTTLENECK}")
        lab.sh(1, f"ip route add {underlay(3, 2)} via {underlay(2, 1)}")
        lab.sh(3, f"ip route add {underlay(1, 2)} via {underlay(2, 3)}; ip route add {SERVER} via {underlay(4, 3)}")
        lab.sh(4, f"ip address add {SERVER} dev lo")
        lab.verb("delay", "n2", "n3", delay)
        lab.spawn(1, f"tunhop up --install-routes --peer {underlay(3, 2)}")
        lab.spawn(3, f"tunhop up --announce {SERVER}")
        lab.wait_for_ping(1, SERVER)
        yield lab


def start_download(lab: Lab, sender: str, number: int) -> None:
    """Starts a flow into the file of this `number`. `sender` is "userspace", or a kernel's "bbr" or "cubic"."""
    node, address, algorithm = (4, SERVER, "bbr") if sender == "userspace" else (3, "10.44.0.3", sender)
    port = IPERF_PORT + number
    lab.spawn(node, f"iperf3 -s -1 -p {port}")
    lab.wait_for_listener(node, port)
    timing = f"-O {SETTLING_SECONDS} -t {SHARING_SECONDS - SETTLING_SECONDS}"
    lab.spawn(1, f"iperf3 -R -J -C {algorithm} -c {address} -p {port} {timing}", f"flow{number}")


def finished_megabits(report: Path) -> float:
    wait_until("the flow has ended", lambda: report.read_text().endswith("\n}\n"))
    return received_megabits(report.read_text())


def share(senders: list[str], delay: str) -> Row:
    """Measures flows that share the bottleneck, and how long a ping waits in its queue."""
    with bottleneck(delay) as lab:

        def ping_ms(count: int) -> float:
            output = lab.sh(1, f"ping -i 0.1 -c {count} {underlay(3, 2)}")
            return statistics.mean(float(time) for time in re.findall(r"time=([\d.]+)", output))

        idle = ping_ms(10)
        for number, sender in enumerate(senders):
            start_download(lab, sender, number)
        figures = {"Queue, ms": ping_ms(10 * (SHARING_SECONDS - 1)) - idle}
        for number, heading in enumerate(("First, Mbit/s", "Second, Mbit/s")[: len(senders)]):
            figures[heading] = finished_megabits(lab.folder / f"flow{number}")
        return figures
