"""Transfers random data and checks that it arrives intact, for the soak test.

`serve` answers each connection with the SHA-256 of what it received. `send ADDRESS SEED` sends, and checks the answer.
"""

import hashlib
import random
import socket
import socketserver
import sys
import time

PORT = 7000
BLOCK_BYTES = 100_000
BLOCKS = 100
# One transfer lasts ten seconds or more, so most faults hit one.
BLOCK_GAP_SECONDS = 0.1
TIMEOUT_SECONDS = 180


class DigestHandler(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        digest = hashlib.sha256()
        while block := self.rfile.read(BLOCK_BYTES):
            digest.update(block)
        self.wfile.write(digest.digest())


class Server(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6


def connect(address: str) -> socket.socket:
    """Connects, and retries for a while, because a fault may have left no route."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while True:
        try:
            return socket.create_connection((address, PORT), TIMEOUT_SECONDS)
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def send(address: str, seed: str) -> None:
    rng = random.Random(seed)
    digest = hashlib.sha256()
    with connect(address) as stream:
        for _ in range(BLOCKS):
            block = rng.randbytes(BLOCK_BYTES)
            digest.update(block)
            stream.sendall(block)
            time.sleep(BLOCK_GAP_SECONDS)
        stream.shutdown(socket.SHUT_WR)
        if stream.makefile("rb").read() != digest.digest():
            sys.exit("the checksums differ")


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        Server(("::", PORT), DigestHandler).serve_forever()
    else:
        send(*sys.argv[2:])
