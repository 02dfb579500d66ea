"""`serve` answers each connection with the SHA-256 of what it got. `send ADDRESS SEED` checks that."""

import hashlib
import random
import socket
import socketserver
import sys
import time

PORT = 7000
BLOCK = 100_000
BLOCKS = 100
# One transfer lasts ten seconds or more, so most faults hit one.
BLOCK_GAP = 0.1
PATIENCE = 180


class Digest(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        digest = hashlib.sha256()
        while block := self.rfile.read(BLOCK):
            digest.update(block)
        self.wfile.write(digest.digest())


class Server(socketserver.ThreadingTCPServer):
    address_family = socket.AF_INET6


def connect(address: str) -> socket.socket:
    """A fault may have left no route for a while."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return socket.create_connection((address, PORT), PATIENCE)
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)


def send(address: str, seed: str) -> None:
    chance, digest = random.Random(seed), hashlib.sha256()
    with connect(address) as stream:
        for _ in range(BLOCKS):
            block = chance.randbytes(BLOCK)
            digest.update(block)
            stream.sendall(block)
            time.sleep(BLOCK_GAP)
        stream.shutdown(socket.SHUT_WR)
        if stream.makefile("rb").read() != digest.digest():
            sys.exit("the checksums differ")


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        Server(("::", PORT), Digest).serve_forever()
    else:
        send(*sys.argv[2:])
