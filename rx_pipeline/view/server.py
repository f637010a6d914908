"""Serves the page, and its updates as server-sent events."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from threading import Event

from aiohttp import web

from rx_pipeline.view.scene import Scene
from rx_pipeline.wire.addresses import is_loopback, listening

UPDATE_S = 0.05
STATIC = Path(__file__).with_name("static")
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def _is_ours(request: web.Request, own_host: str) -> bool:
    """Another site's page can make a browser call this port, or point its own name at it."""
    authority = request.headers.get("Host", "").lower()
    host = authority if authority.endswith("]") else authority.rpartition(":")[0] or authority
    reached_at = (request.get_extra_info("sockname") or [""])[0]
    known = host != "lo" and (is_loopback(host) or host in (own_host.lower(), reached_at))
    return known and request.headers.get("Origin", f"http://{authority}").lower() == f"http://{authority}"


def _make_app(scene: Scene, own_host: str, stop: Event) -> web.Application:
    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _is_ours(request, own_host):
            raise web.HTTPForbidden(text="foreign Host or Origin\n")
        return await handler(request)

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(HEADERS)

    async def page(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(STATIC / "index.html")

    async def events(request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        scene.watch_channels(wanted=True)
        try:
            with suppress(ConnectionError):
                await response.prepare(request)
                while not stop.is_set():
                    update = json.dumps(scene.update(request.query.get("user")), default=repr)
                    await response.write(f"data: {update}\n\n".encode())
                    await asyncio.sleep(UPDATE_S)
        finally:
            scene.watch_channels(wanted=False)
        return response

    app = web.Application(middlewares=[guard])
    app.on_response_prepare.append(add_headers)
    app.add_routes([web.get("/", page), web.get("/events", events), web.static("/static", STATIC)])
    return app


async def serve(scene: Scene, address: str, stop: Event, announce: Callable[[str], None]) -> None:
    with listening(address) as (host, port):
        runner = web.AppRunner(_make_app(scene, host, stop), access_log=None, shutdown_timeout=0.3)
        await runner.setup()
        await web.TCPSite(runner, host.strip("[]"), port).start()
    announce(f"http://{host}:{runner.addresses[0][1]}")
    try:
        while not stop.is_set():
            scene.refresh()
            await asyncio.sleep(UPDATE_S / 2)
    finally:
        await runner.cleanup()
