"""Measures how soon a chain of five carries a packet, from cold and after a crash."""

import re
import time

from lab import Lab, lab_of
from report import Row

NODES = range(1, 6)


def seconds_to_first_reply(lab: Lab, node: int) -> float:
    """Starts the agent of `node`, and returns the time until n1 has a reply from n5."""
    replies = lab.folder / "replies"
    replies.write_text("")
    # Each ping is a process of its own, so that no error or missing device ends the series.
    series = "for i in $(seq 2000); do ping -D -c1 -W0.05 10.44.0.5 && break; sleep 0.01; done"
    start = time.time()
    lab.spawn(node, "tunhop up")
    pinger = lab.spawn(1, f"sh -c '{series}'", "replies")
    pinger.wait()
    reply_times = re.findall(r"\[([\d.]+)\] 64 bytes", replies.read_text())
    if not reply_times:
        raise TimeoutError("n1 has had no reply from n5")
    return float(reply_times[0]) - start


def start_and_restart(last: int) -> tuple[float, float]:
    """Returns the time to the first reply when the node `last` starts after all others, and when it restarts."""
    with lab_of("chain:5", "--no-start") as lab:
        others = [node for node in NODES if node != last]
        for node in others:
            lab.spawn(node, "tunhop up")
        # After this long, those who dial the missing node have reached their longest backoff.
        time.sleep(3)
        cold = seconds_to_first_reply(lab, last)
        agent = lab.processes[len(others)]
        agent.kill()
        agent.wait()
        return cold, seconds_to_first_reply(lab, last)


def measure() -> Row:
    """Each figure is that of the worst of the five nodes."""
    cold, restart = zip(*map(start_and_restart, NODES), strict=True)
    return {"First ping after the last start, s": max(cold), "First ping after kill -9 and restart, s": max(restart)}
