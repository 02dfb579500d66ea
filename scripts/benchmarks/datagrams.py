"""Sends or hears numbered UDP datagrams on a node's TUN. The multicast benchmark runs it on each host."""

import argparse
import json
import signal
import socket
import struct
import sys
import time

PORT = 5004
#: This is seven cells of MPEG-TS.
PAYLOAD_SIZE = 1316
TUN = "tunhop0"
SO_RCVBUFFORCE = 33
RECEIVE_BUFFER = 8 << 20
#: A datagram starts with its number and the time at which it was sent.
HEADER = struct.Struct("!Id")


def open_socket() -> socket.socket:
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, TUN.encode())
    return udp


def send(destinations: list[str], count: int, per_second: float, size: int) -> None:
    udp = open_socket()
    start = time.monotonic()
    for number in range(count):
        time.sleep(max(0, start + number / per_second - time.monotonic()))
        for destination in destinations:
            udp.sendto(HEADER.pack(number, time.monotonic()).ljust(size), (destination, PORT))


def listen(group: str) -> None:
    """Joins `group`, and at SIGTERM prints what has come."""
    udp = open_socket()
    udp.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER)
    udp.bind(("", PORT))
    request = socket.inet_aton(group) + bytes(4) + struct.pack("i", socket.if_nametoindex(TUN))
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    numbers: list[int] = []
    first_delay = 0.0
    try:
        while True:
            number, sent = HEADER.unpack_from(udp.recv(PAYLOAD_SIZE))
            if not numbers:
                first_delay = time.monotonic() - sent
            numbers.append(number)
    except KeyboardInterrupt:
        distinct = len(set(numbers))
        json.dump({"distinct": distinct, "duplicates": len(numbers) - distinct, "first_delay": first_delay}, sys.stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["send", "listen"])
    parser.add_argument("addresses", nargs="+")
    parser.add_argument("--count", type=int, default=1)
    parser.add_argument("--per-second", type=float, default=1)
    parser.add_argument("--size", type=int, default=PAYLOAD_SIZE)
    options = parser.parse_args()
    if options.role == "send":
        send(options.addresses, options.count, options.per_second, options.size)
    else:
        listen(options.addresses[0])


if __name__ == "__main__":
    main()
