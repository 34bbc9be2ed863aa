"""An aiohttp server on a thread of its own, which serves one folder and one WebSocket."""

import asyncio
import json
import ssl
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from aiohttp import web

from gyroless_ros.core.errors import GyrolessError

Outcome = TypeVar("Outcome")
Send = Callable[[dict[str, Any] | bytes], None]

_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {"Cache-Control": "no-store", "Referrer-Policy": "same-origin", "Server": "-"}
_NOT_FOUND_PAGE = (
    '<!doctype html><html lang="en"><meta name="viewport" content="width=device-width">'
    '<meta name="color-scheme" content="dark light"><title>Not found</title><h2>{}</h2></html>'
)
OUTBOX_LENGTH = 64
_CLOSING_SECONDS = 2.0


class AsyncioThread:
    """An event loop beside a node's own."""

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def call(self, function: Callable[..., object], *arguments: object) -> None:
        self._loop.call_soon_threadsafe(function, *arguments)

    def start(self, work: Coroutine[Any, Any, Outcome]) -> Future[Outcome]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def run(self, work: Coroutine[Any, Any, Outcome]) -> Outcome:
        return self.start(work).result()

    def close(self) -> None:
        self.run(_cancel_other_tasks())
        self.call(self._loop.stop)
        self._thread.join()
        self._loop.close()


async def _cancel_other_tasks() -> None:
    tasks = asyncio.all_tasks() - {asyncio.current_task()}
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks, timeout=_CLOSING_SECONDS)


class Site:
    """Serves the files of a folder and a WebSocket at `socket`.

    Subclasses implement `admit` and `converse`.
    """

    max_message_bytes = 1024
    not_found = "There is no page here. Open the address that the terminal shows."
    """The one answer to every request that is refused, so that none reveals anything."""

    def __init__(self, folder: Path) -> None:
        self._files = {f.name: f for f in folder.iterdir() if f.suffix in _TYPES}
        self._runner: web.BaseRunner | None = None
        self._sockets: set[web.WebSocketResponse] = set()

    def admit(self, request: web.BaseRequest) -> str | None:
        """The name of what is asked for, or None for a request that gets nothing."""
        raise NotImplementedError

    async def converse(self, request: web.BaseRequest, socket: web.WebSocketResponse) -> None:
        raise NotImplementedError

    async def exchange(self, request: web.BaseRequest) -> web.Response:
        """Answers a POST to `socket`."""
        return self._refusal()

    async def open(self, host: str, port: int, tls: ssl.SSLContext | None = None) -> int:
        """Returns the port, which the system chooses if 0 is given."""
        if not 0 <= port <= 65535:
            raise GyrolessError(f"there is no port {port}; give one up to 65535, or 0 for any")
        self._runner = web.ServerRunner(web.Server(self._handle, access_log=None))
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, host, port, ssl_context=tls).start()
        except OSError as error:
            raise GyrolessError(
                f"cannot listen on {host}, port {port} ({error.strerror}); choose a free port "
                "and an address of this machine"
            ) from None
        return self._runner.addresses[0][1]

    async def close(self) -> None:
        async def wind_down() -> None:
            await asyncio.gather(*(socket.close() for socket in self._sockets))
            if self._runner is not None:
                await self._runner.cleanup()

        with suppress(asyncio.TimeoutError):  # a peer that has gone never answers
            await asyncio.wait_for(wind_down(), _CLOSING_SECONDS)

    def _refusal(self) -> web.Response:
        page = _NOT_FOUND_PAGE.format(self.not_found)
        headers = {**_HEADERS, "Content-Security-Policy": "default-src 'none'"}
        return web.Response(status=404, text=page, content_type="text/html", headers=headers)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        name, origin = self.admit(request), f"{request.scheme}://{request.host}"
        if name == "socket" and request.headers.get("Origin") == origin:
            if request.method == "POST":
                return await self.exchange(request)
            socket = web.WebSocketResponse(
                timeout=_CLOSING_SECONDS, compress=False, max_msg_size=self.max_message_bytes
            )
            await socket.prepare(request)
            self._sockets.add(socket)
            try:
                await self.converse(request, socket)
            finally:
                self._sockets.discard(socket)
            return socket
        file = None if name is None else self._files.get(name or "index.html")
        if file is None or request.method != "GET":
            return self._refusal()
        # Older Safari does not count a page's own WebSocket as 'self'.
        policy = f"default-src 'self' ws{origin[4:]}; img-src blob: data:; frame-ancestors 'none'"
        return web.Response(
            body=file.read_bytes(),
            content_type=_TYPES[file.suffix],
            charset="utf-8",
            headers={**_HEADERS, "Content-Security-Policy": policy},
        )


@asynccontextmanager
async def outbox(socket: web.WebSocketResponse) -> AsyncIterator[Send]:
    """A function that sends JSON or bytes and never waits: for a slow peer, the oldest go."""
    waiting: asyncio.Queue[dict[str, Any] | bytes] = asyncio.Queue(OUTBOX_LENGTH)

    def send(message: dict[str, Any] | bytes) -> None:
        if waiting.full():
            waiting.get_nowait()
        waiting.put_nowait(message)

    async def deliver() -> None:
        with suppress(ConnectionError):
            while True:
                message = await waiting.get()
                if isinstance(message, bytes):
                    await socket.send_bytes(message)
                else:
                    await socket.send_str(json.dumps(message))

    task = asyncio.create_task(deliver())
    try:
        yield send
    finally:
        task.cancel()
