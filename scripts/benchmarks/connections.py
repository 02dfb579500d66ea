"""Loads a gateway with many TCP connections, for the gateway benchmark.

`serve ADDRESS` echoes on ports 7000 to 7002. The other roles take a count and an address, and hold what they have opened:

- `busy` sends 256 kB on all connections at once, and reads it back.
- `idle` exchanges one byte on each.
- `stalled` sends on all until nothing more is taken, and never reads.
- `flood` sends that many SYNs, and nothing else.
"""

import asyncio
import contextlib
import resource
import socket
import sys

#: A node with a TUN has only 4,535 ports for its connections to any one of these.
PORTS = (7000, 7001, 7002)
#: Small sockets keep the kernel from running out of memory for TCP before tunhop does.
SOCKET_BUFFER_BYTES = 64_000
PAYLOAD = bytes(256_000)
LIFETIME_SECONDS = 300
#: A connection that takes nothing for this long is full.
STALL_SECONDS = 3

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]


def small_socket() -> socket.socket:
    made = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    for option in (socket.SO_SNDBUF, socket.SO_RCVBUF):
        made.setsockopt(socket.SOL_SOCKET, option, SOCKET_BUFFER_BYTES)
    return made


async def listen(address: str, port: int) -> None:
    listener = small_socket()
    listener.bind((address, port))
    await asyncio.start_server(echo, sock=listener, backlog=4096)


async def connect(address: str, port: int) -> Connection:
    client = small_socket()
    await asyncio.get_running_loop().sock_connect(client, (address, port))
    return await asyncio.open_connection(sock=client)


async def echo(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(ConnectionError):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()
    writer.close()


async def send_and_read_back(connection: Connection, payload: bytes) -> None:
    reader, writer = connection
    writer.write(payload)
    await reader.readexactly(len(payload))


async def fill(connection: Connection) -> None:
    _, writer = connection
    with contextlib.suppress(TimeoutError):
        while True:
            writer.write(PAYLOAD)
            await asyncio.wait_for(writer.drain(), STALL_SECONDS)


def flood(count: int, address: str) -> None:
    """The socket of each SYN is closed before the answer, which the caller has the firewall drop."""
    for _ in range(count):
        with socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as syn:
            syn.connect_ex((address, PORTS[0]))


async def main(role: str, *arguments: str) -> None:
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    *count, address = arguments
    connections: list[Connection] = []
    if role == "serve":
        for port in PORTS:
            await listen(address, port)
    elif role == "flood":
        flood(int(count[0]), address)
    else:
        for number in range(int(count[0])):
            connections.append(await connect(address, PORTS[number % len(PORTS)]))
            await send_and_read_back(connections[-1], b"?")
    if role == "busy":
        await asyncio.gather(*(send_and_read_back(connection, PAYLOAD) for connection in connections))
    elif role == "stalled":
        await asyncio.gather(*map(fill, connections))
    print("done", flush=True)
    await asyncio.sleep(LIFETIME_SECONDS)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
