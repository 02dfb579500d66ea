"""Holds many TCP connections open, for the gateway benchmark.

`serve ADDRESS` echoes on port 7000. `COUNT ADDRESS` opens that many connections, uses all at once, and holds them.
"""

import asyncio
import resource
import sys

PORT = 7000
PAYLOAD = bytes(256_000)
LIFETIME_SECONDS = 300


async def echo(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    while data := await reader.read(1 << 16):
        writer.write(data)
        await writer.drain()
    writer.close()


async def send_and_read_back(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    writer.write(PAYLOAD)
    await reader.readexactly(len(PAYLOAD))


async def main(role: str, address: str) -> None:
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    if role == "serve":
        await asyncio.start_server(echo, address, PORT, backlog=4096)
    else:
        connections = [await asyncio.open_connection(address, PORT) for _ in range(int(role))]
        await asyncio.gather(*(send_and_read_back(*connection) for connection in connections))
        print("done", flush=True)
    await asyncio.sleep(LIFETIME_SECONDS)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
