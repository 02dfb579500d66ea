"""Measures the rate of a CUBIC upload that fills a slow link, and how long a ping beside it takes."""

from forwarding import chain_of, median_ping
from report import Row
from vpns import Vpn

SECONDS = 8
#: The ping starts once the upload has had this long to fill any queue, and ends a second before it.
FILLING_SECONDS = 3
FIFO_PACKETS = 1000
#: Each case is the link's rate in Mbit/s, and the relays on the way. The slow link is the last.
CASES = {"5 Mbit/s": (5, 0), "50 Mbit/s": (50, 0), "5 Mbit/s at a relay": (5, 1)}


def upload(vpn: Vpn, megabits: int, relays: int) -> tuple[float, float]:
    """Returns the upload's rate in Mbit/s, and the ping's median in ms."""
    with chain_of(vpn, relays, SECONDS) as chain:
        lab = chain.lab
        add = f"tc qdisc add dev to-n{chain.last_node}"
        shaper = f"{add} root handle 1: tbf rate {megabits}mbit burst 4k limit 4k"
        lab.sh(chain.last_node - 1, f"{shaper}; {add} parent 1:1 pfifo limit {FIFO_PACKETS}")
        ping = chain.ping_command(SECONDS - FILLING_SECONDS - 1)
        pinger = lab.spawn(1, f"sh -c 'sleep {FILLING_SECONDS}; exec {ping}'", "pings")
        rate = 1000 * chain.gigabits("-C cubic")
        pinger.wait()
        return rate, median_ping((lab.folder / "pings").read_text())


def measure(vpn: Vpn) -> Row:
    figures = {}
    for case, (megabits, relays) in CASES.items():
        figures[f"{case}: rate"], figures[f"{case}: ping, ms"] = upload(vpn, megabits, relays)
    return figures
