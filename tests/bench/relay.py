"""The least that a proxy on aiohttp can do: `python -m tests.bench.relay PORT ENGINE_URL`."""

import asyncio
import sys

import uvloop
from aiohttp import ClientSession, web


async def serve(port, engine_url):
    async with ClientSession(auto_decompress=False, skip_auto_headers=["Accept-Encoding"]) as session:

        async def relay(request):
            url, body = engine_url + request.raw_path, await request.read()
            async with session.request(request.method, url, headers=request.headers, data=body or None) as reply:
                return web.Response(status=reply.status, body=await reply.read(), content_type=reply.content_type)

        await asyncio.get_running_loop().create_server(web.Server(relay, access_log=None), "127.0.0.1", port)
        await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), sys.argv[2]))
