"""Starts many agents at once with default settings, and measures how soon their mesh is whole and quiet.

Each agent is a host behind one router, and all are given the same one of them as their peer.
"""

import json
import statistics
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from lab import Lab, lab_of, process_cpu_seconds, wait_until
from report import Row

ROUTER = 1
PEER = 2
# The mesh is quiet while its agents send less than this on average, in bytes a second over WINDOW_SECONDS.
QUIET_RATE = 1500
WINDOW_SECONDS = 5
# It has settled once it is whole and has then been quiet for this long, which is when its traffic is measured.
RESTING_SECONDS = 60
PATIENCE_SECONDS = 240


@dataclass
class Sample:
    """What each agent had sent, and the processor time of them all, some seconds after their start."""

    seconds: float
    sent: list[int]
    cpu_seconds: float


def bytes_sent(pid: int) -> int:
    """Returns what the host of a process has sent to the router, with Ethernet's headers."""
    lines = Path(f"/proc/{pid}/net/dev").read_text().splitlines()
    # The bytes sent are the ninth figure after the name (proc_net(5)).
    return next(int(line.split(":")[1].split()[8]) for line in lines if f"to-n{ROUTER}:" in line)


def rates(first: Sample, last: Sample) -> list[float]:
    seconds = last.seconds - first.seconds
    return [(after - before) / seconds for before, after in zip(first.sent, last.sent, strict=True)]


def quiet_from(samples: list[Sample]) -> int:
    """Returns the index of the first sample from which the mesh has stayed quiet."""
    windows = enumerate(zip(samples, samples[WINDOW_SECONDS:], strict=False))
    loud = [index for index, window in windows if statistics.mean(rates(*window)) >= QUIET_RATE]
    return max(loud, default=-1) + 1


def start_together(lab: Lab, agents: range) -> list[int]:
    """Starts the agents, which wait for a lock until all are ready, and returns their process ids."""
    lab.sh(ROUTER, "echo 1 >/proc/sys/net/ipv4/ip_forward")
    addresses = {}
    for node in agents:
        (link,) = json.loads(lab.sh(node, f"ip -json -4 address show to-n{ROUTER}"))
        addresses[node] = link["addr_info"][0]["local"]
        network, host = addresses[node].rsplit(".", 1)
        lab.sh(node, f"ip route add default via {network}.{int(host) - 1}")
    with subprocess.Popen(["flock", "gate", "cat"], cwd=lab.folder, stdin=subprocess.PIPE):
        wait_until("the gate is shut", lambda: not lab.succeeds(ROUTER, "flock --shared --nonblock gate true"))
        for node in agents:
            peer = "''" if node == PEER else addresses[PEER]
            script = f"touch ready{node}; flock --shared gate true; exec tunhop up --peer {peer}"
            lab.spawn(node, f'sh -c "{script}"', output=f"log{node}")
        wait_until("all agents are ready", lambda: all((lab.folder / f"ready{node}").exists() for node in agents))
    return [process.pid for process in lab.processes]


def reaches_all(lab: Lab, node: int, count: int) -> bool:
    status = lab.attempt(node, "tunhop status --json")
    return status.returncode == 0 and json.loads(status.stdout)["reachable"] == count - 1


def observe(lab: Lab, agents: range) -> Row:
    pids = start_together(lab, agents)
    start = time.monotonic()
    whole: list[float] = []

    def find_when_whole() -> None:
        # Asking takes processor time from the agents, so they are asked one at a time.
        for node in agents:
            while not reaches_all(lab, node, len(agents)):
                if time.monotonic() > start + PATIENCE_SECONDS:
                    return
                time.sleep(0.5)
        whole.append(time.monotonic() - start)

    asker = threading.Thread(target=find_when_whole, daemon=True)
    asker.start()
    samples = [Sample(0, [bytes_sent(pid) for pid in pids], 0)]
    while not (whole and samples[-1].seconds >= max(whole[0], samples[quiet_from(samples)].seconds) + RESTING_SECONDS):
        if samples[-1].seconds > PATIENCE_SECONDS:
            asker.join()
            rate = statistics.mean(rates(samples[-1 - WINDOW_SECONDS], samples[-1]))
            raise TimeoutError(f"the mesh did not settle, and its agents still send {rate:.0f} B/s each")
        time.sleep(1)
        sent = [bytes_sent(pid) for pid in pids]
        samples.append(Sample(time.monotonic() - start, sent, sum(map(process_cpu_seconds, pids))))

    settled = next(sample for sample in samples[quiet_from(samples) :] if sample.seconds >= whole[0])
    of_peer, *of_others = rates(settled, samples[-1])
    logs = "".join((lab.folder / f"log{node}").read_text() for node in agents)
    return {
        "Whole, s": whole[0],
        "Settled, s": settled.seconds,
        "CPU until then, s": settled.cpu_seconds,
        "Links lost": logs.count("link down"),
        "Then the mean, B/s": statistics.mean([of_peer, *of_others]),
        "The peer, B/s": of_peer,
        "The busiest other, B/s": max(of_others),
    }


def measure(count: int) -> Row:
    agents = range(PEER, PEER + count)
    star = {
        "nodes": [{"id": f"n{node}"} for node in (ROUTER, *agents)],
        "links": [{"source": f"n{ROUTER}", "target": f"n{node}"} for node in agents],
    }
    # A lab turns discovery off, and these are the defaults.
    discovery = ["--set", "discovery.lan=true", "--set", "discovery.direct_paths=true"]
    with tempfile.NamedTemporaryFile("w") as file:
        json.dump(star, file)
        file.flush()
        with lab_of(file.name, "--no-start", *discovery) as lab:
            return observe(lab, agents)
