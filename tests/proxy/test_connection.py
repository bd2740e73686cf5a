"""Replies that a node would not give on demand, as a gateway in front of it might."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from sidecar.proxy.nodes import Pool

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\no\r\n1\r\nk\r\n"


@asynccontextmanager
async def connected(reply, *, piece=1 << 20, hangs_up=False):
    async def answer(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        for start in range(0, len(reply), piece):
            writer.write(reply[start : start + piece])
            await asyncio.sleep(0.0005)
        if not hangs_up:
            await asyncio.wait([asyncio.ensure_future(done.wait())])
        writer.close()

    done = asyncio.Event()
    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        connection = await Pool(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", None).connect(5)
        try:
            yield connection
        finally:
            connection.end()
            done.set()
            await asyncio.sleep(0.002)


async def fetch(connection, method="GET", patience=10):
    await connection.send(method, "/", (), b"", patience)
    body = b""
    while chunk := await connection.read():
        body += chunk
    return body


@pytest.mark.parametrize("piece", [1, 1000])
@pytest.mark.parametrize(
    ("reply", "reusable"),
    [
        (OK, True),
        (b"HTTP/1.1 100 Continue\r\nA: b\r\n\r\n" + OK, True),
        (CHUNKED + b"0\r\nA: b\r\n\r\n", True),
        (OK.replace(b"OK\r\n", b"OK\r\nConnection: close\r\n"), False),
        (OK + OK.replace(b"ok", b"no"), False),
        (OK + b"rubbish", False),
    ],
)
async def test_a_connection_is_used_again_only_after_exactly_one_reply(reply, reusable, piece):
    async with connected(reply, piece=piece) as connection:
        assert (await fetch(connection), connection.status) == (b"ok", 200)
        assert b"A" not in dict(connection.fields)
        await asyncio.sleep(0.05)
        assert connection.is_reusable == reusable


@pytest.mark.parametrize(("reply", "reusable"), [(OK[:-2], True), (OK, False)])
async def test_the_reply_to_a_head_has_no_body(reply, reusable):
    async with connected(reply) as connection:
        assert (await fetch(connection, "HEAD"), connection.is_reusable) == (b"", reusable)


async def test_a_reply_without_a_length_ends_with_its_connection():
    async with connected(b"HTTP/1.1 200 OK\r\n\r\nok", hangs_up=True) as connection:
        assert (await fetch(connection), connection.is_reusable) == (b"ok", False)


@pytest.mark.parametrize(
    "reply", [b"", OK[:20], OK[:-1], CHUNKED, b"SSH-2.0\r\n", OK[:17] + b"A: b\r\n" * 200_000], ids=len
)
async def test_a_broken_reply_is_an_error(reply):
    async with connected(reply, hangs_up=True) as connection:
        with pytest.raises(ConnectionError):
            await fetch(connection)


async def test_a_stall_in_the_middle_times_out():
    async with connected(OK[:-1]) as connection:
        with pytest.raises(TimeoutError):
            await fetch(connection, patience=0.05)


async def test_a_long_reply_waits_for_its_reader():
    size = 30 << 20
    async with connected(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size + bytes(size)) as connection:
        await connection.send("GET", "/", (), b"", 10)
        await asyncio.sleep(0.2)
        sizes = []
        while chunk := await connection.read():
            sizes.append(len(chunk))
        assert sum(sizes) == size and max(sizes) < 1 << 20 and connection.is_reusable


@pytest.mark.parametrize("size", [(1 << 18) - 20, 1 << 18])
async def test_a_long_reply_that_nobody_reads_leaves_the_connection_listening(size):
    async with connected(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % size + bytes(size)) as connection:
        await connection.send("GET", "/", (), b"", 10)
        await asyncio.sleep(0.2)
        assert connection.is_reusable and connection._transport.is_reading()


async def test_a_line_break_in_a_header_is_never_sent():
    async with connected(OK) as connection:
        with pytest.raises(ValueError, match="line break"):
            await connection.send("GET", "/", (("A", "b\r\nC: d"),), b"", 10)
