"""How soon a chain of five carries a packet, from cold and after a crash."""

import re
import time

from lab import Lab, lab_of


def seconds_to_first_reply(lab: Lab, node: int) -> float:
    """Starts the node. Each ping is a process of its own, so that no error or missing device ends the series."""
    replies = lab.folder / "replies"
    replies.write_text("")
    series = "for i in $(seq 2000); do ping -D -c1 -W0.05 10.44.0.5 && break; sleep 0.01; done"
    start = time.time()
    lab.spawn(node, "tunhop up")
    pinger = lab.spawn(1, f"sh -c '{series}'", "replies")
    pinger.wait()
    return float(re.findall(r"\[([\d.]+)\] 64 bytes", replies.read_text())[0]) - start


def start_and_restart(last: int) -> tuple[float, float]:
    with lab_of("chain:5", "--no-start") as lab:
        for node in {1, 2, 3, 4, 5} - {last}:
            lab.spawn(node, "tunhop up")
        # Long enough for those who dial the missing node to have slowed down fully.
        time.sleep(3)
        cold = seconds_to_first_reply(lab, last)
        agent = lab.processes[4]
        agent.kill()
        agent.wait()
        return cold, seconds_to_first_reply(lab, last)


def measure() -> dict[str, float]:
    """Each figure is that of the worst of the five nodes."""
    cold, restart = zip(*map(start_and_restart, range(1, 6)), strict=True)
    return {"First ping after the last start, s": max(cold), "First ping after kill -9 and restart, s": max(restart)}
