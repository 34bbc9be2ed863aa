"""A phone's browser as the source: serving the page, and letting one page at a time stream."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aiohttp import WSCloseCode, WSMsgType, web

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.phone import protocol
from gyroless_ros.phone.bridge import Bridge
from gyroless_ros.phone.conversation import Conversation
from gyroless_ros.web.serving import OUTBOX_LENGTH, Send, Site, outbox

BUSY = 4000
"""The code with which a second phone is turned away."""
_SILENCE_SECONDS = 6.0
_OVERSIZED = "the phone sent an oversized message; reload its page"


@dataclass(eq=False)
class _Turn:
    page: str
    conversation: Conversation
    replies: deque[Any] | None = None
    """What waits for the next POST, where there is no WebSocket."""
    expiry: asyncio.TimerHandle | None = None


class PhoneSite(Site):
    """Everything lies under a secret path."""

    max_message_bytes = protocol.MAX_MESSAGE_BYTES
    not_found = (
        "This address is not in use. Each launch has a new address, so scan the code that the "
        "computer's terminal shows now."
    )

    def __init__(self, bridge: Bridge, now_ns: Callable[[], int]) -> None:
        super().__init__(Path(__file__).parent / "static")
        self.path = f"/{secrets.token_urlsafe(16)}/"
        self._bridge, self._now_ns = bridge, now_ns
        self._turn: _Turn | None = None

    def admit(self, request: web.BaseRequest) -> str | None:
        prefix, name = request.raw_path[: len(self.path)], request.path[len(self.path) :]
        is_right = secrets.compare_digest(prefix.encode(errors="replace"), self.path.encode())
        return name if is_right else None

    async def converse(self, request: web.BaseRequest, socket: web.WebSocketResponse) -> None:
        code, reason = BUSY, ""
        async with outbox(socket) as send:
            if turn := self._begin(request, send):
                try:
                    code = WSCloseCode.GOING_AWAY
                    await self._listen(socket, turn)
                except GyrolessError as error:
                    code, reason = self._refuse(str(error))
                finally:
                    self._end(turn)
        await socket.close(code=code, message=reason.encode("ascii", "replace")[:120])

    async def exchange(self, request: web.BaseRequest) -> web.Response:
        """Exchanges messages by POST, because iOS needs a trusted certificate for `wss`."""
        if "first" in request.query:
            replies: deque[Any] = deque(maxlen=OUTBOX_LENGTH)
            if not (turn := self._begin(request, replies.append)):
                return web.json_response({"code": BUSY})
            turn.replies = replies
        turn = self._turn
        if turn is None or turn.replies is None or turn.page != request.query.get("page"):
            return web.json_response({"code": WSCloseCode.GOING_AWAY})
        if turn.expiry is not None:
            turn.expiry.cancel()
        turn.expiry = asyncio.get_running_loop().call_later(_SILENCE_SECONDS, self._end, turn)
        try:
            if not 0 < (request.content_length or 0) < self.max_message_bytes:
                raise GyrolessError(_OVERSIZED)
            with suppress(ConnectionError):
                for message in protocol.unpack(await request.read()):
                    if self._turn is turn:
                        turn.conversation.hear(message)
        except GyrolessError as error:
            self._end(turn)
            code, reason = self._refuse(str(error))
            return web.json_response({"code": code, "reason": reason})
        return web.json_response({"messages": [turn.replies.popleft() for _ in list(turn.replies)]})

    async def _listen(self, socket: web.WebSocketResponse, turn: _Turn) -> None:
        with suppress(asyncio.TimeoutError):
            while (message := await socket.receive(_SILENCE_SECONDS)) and self._turn is turn:
                if getattr(message.data, "code", None) == WSCloseCode.MESSAGE_TOO_BIG:
                    raise GyrolessError(_OVERSIZED)
                if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                    return
                turn.conversation.hear(message.data)

    def _begin(self, request: web.BaseRequest, send: Send) -> _Turn | None:
        """Lets a page start streaming, or returns None if another page is streaming.

        A page may replace its own connection, because it often notices a dead link before the
        server does. Any page may replace one that sends no samples, such as a page in the
        background.
        """
        page = request.query.get("page") or secrets.token_hex()
        if self._turn is not None and self._turn.page != page:
            if self._turn.conversation.seconds_without_samples < _SILENCE_SECONDS:
                return None
            self._end(self._turn)
        self._turn = _Turn(page, Conversation(self._bridge, send, self._now_ns))
        return self._turn

    def _end(self, turn: _Turn) -> None:
        if self._turn is turn:
            self._turn = None
            self._bridge.disconnect()

    def _refuse(self, reason: str) -> tuple[int, str]:
        self._bridge.problems.report("messages refused", reason)
        return WSCloseCode.POLICY_VIOLATION, reason
