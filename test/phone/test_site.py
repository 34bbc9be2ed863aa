"""Who is let in, and what they may say."""

import asyncio
import json
import ssl
import stat
import struct
import time
from contextlib import suppress

import aiohttp
import cv2
import numpy as np
import pytest
from helpers.handset import HELLO, frame_message, jpeg_of
from helpers.waiting import wait_until
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.phone import access, protocol
from gyroless_ros.phone.browser import BUSY, PhoneSite
from gyroless_ros.phone.clock import ClockMap
from gyroless_ros.phone.conversation import Conversation

GREY = jpeg_of(np.full((48, 64), 90, np.uint8))


def visit(action):
    async def run():
        async with aiohttp.ClientSession() as session:
            return await action(session)

    return asyncio.run(run())


async def greet(session, bench, page="", hello=HELLO):
    socket = await session.ws_connect(f"{bench.url}socket?page={page}", origin=bench.origin)
    with suppress(ConnectionError):
        await socket.send_json(hello)
    return socket, await socket.receive(60)


def test_the_page_is_served_under_the_secret_only(bench):
    async def fetch(session):
        assert "Start" in await (page := await session.get(bench.url)).text()
        assert page.headers["Content-Security-Policy"].startswith("default-src 'self'")
        assert (await session.get(f"{bench.url}main.js")).content_type == "text/javascript"
        wrong = f"{bench.origin}/{'x' * 22}/"
        refusals = set()
        for url in (f"{bench.origin}/", wrong, f"{wrong}main.js", f"{bench.url}..%2Fbridge.py"):
            answer = await session.get(url)
            refusals.add((answer.status, answer.headers["Server"], await answer.text()))
        ((status, server, text),) = refusals
        assert (status, server) == (404, "-")
        assert "scan the code" in text and bench.site.path.strip("/") not in text
        for url, origin in (
            (wrong, bench.origin),
            (bench.url, "http://a.invalid"),
            (bench.url, None),
        ):
            with pytest.raises(aiohttp.WSServerHandshakeError, match="404"):
                await session.ws_connect(f"{url}socket", origin=origin)

    visit(fetch)
    assert PhoneSite(bench.bridge, time.time_ns).path != bench.site.path


def test_one_phone_streams_at_a_time_but_a_page_may_replace_its_own_dead_link(bench, monkeypatch):
    async def take_turns(session):
        first, _ = await greet(session, bench, "a")
        assert (await greet(session, bench, "b"))[1].data == BUSY
        again, answer = await greet(session, bench, "a")
        assert answer.json()["type"] == "state"
        await first.close()
        assert (await greet(session, bench, "b"))[1].data == BUSY
        await again.close()
        wait_until(lambda: bench.bridge.device is None)
        idle, answer = await greet(session, bench, "b")
        assert answer.json()["type"] == "state"
        monkeypatch.setattr(Conversation, "seconds_without_samples", 7)
        assert (await greet(session, bench, "c"))[1].json()["type"] == "state"
        await idle.close()

    visit(take_turns)


@pytest.mark.parametrize(
    "messages, complaint",
    [
        (["{"], "malformed"),
        ([json.dumps(HELLO)], "exactly one hello"),
        (['{"type": "sample", "time": 1, "sent": 1, "force": [NaN, 0, 0]}'], "malformed"),
        (['{"type": "tap", "time": 1, "sent": 1, "place": [-0.1, 0]}'], "malformed"),
        ([b"short"], "malformed"),
        ([frame_message(1, b"GIF89a")], "not a JPEG"),
        ([frame_message(1, GREY[:200])], "corrupt"),
        ([frame_message(1, jpeg_of(np.zeros((8, 5000), np.uint8)))], "resolution"),
        ([bytes(protocol.MAX_MESSAGE_BYTES + 1)], "oversized"),
        (['{"type": "reset"}'] * 200, "too fast"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_ends_that_connection_and_no_other(bench, messages, complaint):
    async def offend(session):
        socket, _ = await greet(session, bench)
        await socket.send_json({"type": "alive", "sent": 0})
        await asyncio.sleep(0.35)
        with suppress(ConnectionError):
            for message in messages:
                await (socket.send_str if isinstance(message, str) else socket.send_bytes)(message)
        async for _ in socket:
            pass
        wait_until(lambda: bench.bridge.device is None)
        assert (await greet(session, bench))[1].json()["type"] == "state"

    visit(offend)
    assert complaint in bench.problems.messages["messages refused"]
    assert not bench.frames


def test_posts_are_held_to_the_same_rules(bench):
    hello = json.dumps(HELLO).encode()
    hello = struct.pack("<?I", True, len(hello)) + hello

    async def post(session, query, body=hello, url=bench.url, origin=bench.origin):
        answer = await session.post(f"{url}socket?{query}", data=body, headers={"Origin": origin})
        return await answer.json() if answer.ok else answer.status

    async def take_turns(session):
        assert await post(session, "page=a&first", url=f"{bench.origin}/wrong/") == 404
        assert await post(session, "page=a&first", origin="http://a.invalid") == 404
        assert (await post(session, "page=a&first"))["messages"][0]["type"] == "state"
        assert await post(session, "page=b&first") == {"code": BUSY}
        assert "messages" not in await post(session, "page=b")
        assert "malformed" in (await post(session, "page=a", hello[:-1]))["reason"]
        huge = bytes(protocol.MAX_MESSAGE_BYTES)
        assert "oversized" in (await post(session, "page=b&first", huge))["reason"]

    visit(take_turns)


def test_a_phone_s_text_is_only_text(bench, tmp_path):
    hello = {**HELLO, "device": "../../escape\0", "name": "\x1b[2J%s\nphone\ud800" + "!" * 200}

    async def introduce(session):
        socket, _ = await greet(session, bench, hello=hello)
        device = bench.bridge.device
        await socket.close()
        return device

    device = visit(introduce)
    assert device.name == "[2J%sphone".ljust(64, "!")
    path = bench.calibrations.remember(device, bench.calibrations.find(device, 64, 48)[0])
    assert path.parent == tmp_path / "phones"
    assert "escape" not in path.name


SCALARS = st.none() | st.floats() | st.integers() | st.text(max_size=4)
VALUES = SCALARS | st.lists(SCALARS, max_size=4)
KINDS = st.sampled_from(["hello", "sample", "alive", "reset", "tap"]) | VALUES
FIELDS = dict.fromkeys(["time", "sent", "force", "place", "name", "device"], VALUES)


@pytest.mark.slow
@given(st.binary() | st.text() | st.fixed_dictionaries({"type": KINDS, **FIELDS}).map(json.dumps))
def test_any_message_is_read_or_refused(data):
    with suppress(GyrolessError):
        assert isinstance(
            protocol.parse(data), protocol.Hello | protocol.Command | protocol.Stamped
        )


def test_the_clock_ignores_jitter_and_stalls_and_follows_drift():
    random, clock, errors = np.random.default_rng(0), ClockMap(), []
    for tick in range(60 * 120):
        true_ns = 10**18 + tick * 10**9 // 60
        phone_ns = round((true_ns - 10**18) * (1 + 100e-6))
        stall = max(0, 63 - tick / 60) if tick > 60 * 60 else 0
        arrived_ns = true_ns + round((0.002 + random.exponential(0.03) + stall) * 1e9)
        clock.observe(phone_ns, arrived_ns)
        errors += [(clock.to_host(phone_ns) - true_ns) * 1e-6] if clock.is_ready else []
    assert np.abs(np.diff(errors)).max() < 0.02
    assert 0 < min(errors[300:]) < max(errors[300:]) < 4


@pytest.mark.parametrize("step", [-3600, 3600])
def test_the_clock_follows_a_clock_that_is_set(step):
    clock = ClockMap()
    for tenth in range(200):
        host_ns = tenth * 10**8 + (step * 10**9 if tenth > 50 else 0)
        clock.observe(tenth * 10**8, host_ns)
    assert clock.to_host(199 * 10**8) == host_ns


def test_the_certificate_is_private_kept_and_valid_for_its_address(bench, tmp_path):
    path = access.own_certificate(tmp_path, "127.0.0.1")
    first = path.read_bytes()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert access.own_certificate(tmp_path, "127.0.0.1").read_bytes() == first
    site = PhoneSite(bench.bridge, time.time_ns)
    port = bench.thread.run(site.open("127.0.0.1", 0, access.tls_context(path)))
    url, trust = f"https://127.0.0.1:{port}{site.path}", ssl.create_default_context(cafile=path)
    assert visit(lambda session: session.get(url, ssl=trust)).status == 200
    bench.thread.run(site.close())

    path.write_text("damaged")
    with pytest.raises(GyrolessError, match="cannot use the certificate"):
        access.tls_context(path)
    access.tls_context(access.own_certificate(tmp_path, "127.0.0.1"))


def test_a_busy_port_is_explained(bench):
    with pytest.raises(GyrolessError, match="choose a free port"):
        bench.thread.run(PhoneSite(bench.bridge, time.time_ns).open("127.0.0.1", bench.port))


def test_the_address_offered_is_the_likeliest_to_reach_a_phone(monkeypatch):
    interfaces = {"lo": "127.0.0.1", "docker0": "192.0.2.1", "eth0": "192.0.2.2"}
    interfaces |= {"eth1": "169.254.7.7", "wlp2s0": "192.0.2.3"}
    found = access.ranked(interfaces.items())
    assert found == ["192.0.2.3", "192.0.2.2", "192.0.2.1"]
    monkeypatch.setattr(access, "lan_addresses", lambda: found)
    assert access.choose_host("", https=True) == ("192.0.2.3", "192.0.2.3")
    assert access.choose_host("0.0.0.0", https=True) == ("0.0.0.0", "192.0.2.3")
    assert access.choose_host("", https=False) == ("127.0.0.1", "localhost")
    with pytest.raises(GyrolessError, match="localhost only"):
        access.choose_host("0.0.0.0", https=False)
    found.clear()
    with pytest.raises(GyrolessError, match="no network"):
        access.choose_host("", https=True)


def test_the_code_in_the_terminal_scans():
    url = "https://192.168.1.20:8443/tXq1w9Zk3PfLm0aVb7RcYg/"  # OpenCV misreads some valid codes
    lines = [line[line.index("m") + 1 : -4] for line in access.qr_code(url).splitlines()]
    dark = [[cell in half for cell in line] for line in lines for half in ("▀█", "▄█")]
    picture = np.kron(255 * ~np.array(dark), np.ones((6, 6))).astype(np.uint8)
    assert cv2.QRCodeDetector().detectAndDecode(picture)[0] == url
