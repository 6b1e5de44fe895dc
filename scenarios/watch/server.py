"""The web server of the live page. The browser requests each frame, so nothing queues up for a stalled browser."""

import asyncio
import contextlib
import errno
import ipaddress
import os
import re
import socket
import threading
import time
import webbrowser
from collections.abc import Callable
from pathlib import Path

import msgspec
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from common.process import StopSignal
from common.supervision import announce
from common.system import has_screen
from common.wire.curve import ClientKeys
from common.wire.sockets import is_local, new_context, warn_if_exposed
from etvbf.errors import InputError, RunError
from scenarios.watch.fleet import FleetState
from scenarios.watch.frame import FrameRequest, build_frame
from scenarios.watch.page import TileServer, live_page
from scenarios.watch.subscriber import Subscriber

POLL_SECONDS = 0.02
LAST_FRAME_SECONDS = 0.25
IDLE_SECONDS = 60
# Local networks put their machines' names under these domains, which are not in the public DNS.
LOCAL_DOMAINS = ("local", "localdomain", "lan", "internal", "home.arpa")
UNKNOWN_HOST = "This host name is not served. Use the machine's IP address, or give the name to `etvbf watch --bind`.\n"


class LocalHandler(RequestHandler):
    def prepare(self) -> None:
        """Refuses DNS rebinding, in which a web site points its own name at this machine to read the positions."""
        host = self.request.host_name.removesuffix(".")
        if host not in self.settings["host_names"] and not _is_ip_address(host):
            self.set_status(404)
            self.set_header("Content-Type", "text/plain; charset=utf-8")
            self.finish(UNKNOWN_HOST)


class PageHandler(LocalHandler):
    """Answers a GET with whatever the function `body` returns."""

    def initialize(self, content_type: str, body: Callable[[FrameRequest], str | bytes]) -> None:
        self._content_type, self._body = content_type, body

    def get(self) -> None:
        self.set_header("Content-Type", f"{self._content_type}; charset=utf-8")
        self.set_header("Cache-Control", "no-store")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.write(self._body(self._frame_request()))

    def compute_etag(self) -> None:
        """Turns off Tornado's ETag. Nothing is cached, so hashing each frame would be wasted."""

    def _frame_request(self) -> FrameRequest:
        query = {name: values[-1].decode(errors="replace") for name, values in self.request.query_arguments.items()}
        try:
            return FrameRequest(float(query.get("since", "inf")), query.get("chosen", ""), query.get("search", ""))
        except ValueError:
            raise HTTPError(400) from None


class LastFrameHandler(WebSocketHandler, LocalHandler):
    """Sends only the last frame. A hidden tab requests no frames, and would otherwise miss the end of the run."""

    async def open(self, *args: str, **kwargs: str) -> None:
        with contextlib.suppress(WebSocketClosedError):
            await self.write_message(await self.settings["last_frame"])


def serve(
    address: str,
    keys: ClientKeys | None,
    bind: str,
    tiles: TileServer | None,
    opens_browser: bool,
    results: Path | None,
) -> None:
    """Subscribes to the estimator at `address`, and serves the page at `bind` until a signal stops it.

    If the folder `results` has a report by then, the last frame shows its figures.
    """
    context = new_context()
    try:
        with StopSignal(outlives_hangup=False) as stop:
            host, port = _parse_bind(bind)
            listener, host_and_port = _listen(host, port, bind)
            subscriber, page = Subscriber(context, address, keys), live_page(tiles)
            is_private = is_local(f"tcp://{host_and_port}")
            url = "http://" + re.sub(r"^(0\.0\.0\.0|\[::\]):", "localhost:", host_and_port) + "/"
            announce("address", url, f"listening on {url} with the live page of {address}")
            warn_if_exposed(f"http://{host_and_port}", "anyone who can reach it can see where the vehicles are")
            if opens_browser:
                _open_browser(url)
            asyncio.run(_run(page, _host_names(host, is_private), listener, subscriber, stop, results))
    finally:
        context.destroy(linger=0)


def _parse_bind(bind: str) -> tuple[str, int]:
    parts = re.fullmatch(r"(?:http://)?\[?([\w.:-]+?)\]?:(\d{1,5})/?", bind)
    if not parts or int(parts[2]) > 65535:
        raise InputError(f"--bind {bind}: expected HOST:PORT, such as 127.0.0.1:8050")
    return parts[1], int(parts[2])


def _listen(host: str, port: int, bind: str) -> tuple[socket.socket, str]:
    try:
        listener, *_ = bind_sockets(port, host, socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise RunError(f"cannot listen on {bind}: the port is already in use; name another with --bind") from None
        raise InputError(f"cannot listen on {bind}: it is not an address of this machine that is open to you") from None
    host, port, *_ = listener.getsockname()
    return listener, f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _host_names(bound_host: str, is_private: bool) -> set[str]:
    """The names that a request may give as its host, besides an IP address."""
    names = {"localhost", bound_host}
    if not is_private:
        short_name = socket.gethostname().partition(".")[0]
        names |= {socket.gethostname(), socket.getfqdn(), short_name}
        names |= {f"{short_name}.{domain}" for domain in LOCAL_DOMAINS}
    return {name.lower().removesuffix(".") for name in names}


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host.removeprefix("[").removesuffix("]"))
    except ValueError:
        return False
    return True


async def _run(
    page: str, hosts: set[str], listener: socket.socket, subscriber: Subscriber, stop: StopSignal, results: Path | None
) -> None:
    fleet, last_frame = FleetState(), asyncio.Future[bytes]()

    def next_frame(request: FrameRequest) -> bytes:
        has_report = stop.requested and results and (results / "report.html").exists()
        frame = build_frame(fleet, request, time.perf_counter(), results if has_report else None)
        return msgspec.json.encode(frame | {"trouble": "" if frame["is_over"] else subscriber.problem})

    application = Application(
        [
            ("/", PageHandler, {"content_type": "text/html", "body": lambda _: page}),
            ("/frame", PageHandler, {"content_type": "application/json", "body": next_frame}),
            ("/last", LastFrameHandler),
        ],
        log_function=lambda _: None,
        host_names=hosts,
        last_frame=last_frame,
    )
    server = HTTPServer(application, max_buffer_size=2**17, idle_connection_timeout=IDLE_SECONDS)
    server.add_socket(listener)

    async def receive_estimates() -> None:
        for message in subscriber.messages(time.perf_counter()):
            fleet.receive(message, time.perf_counter())
        fleet.record_history(time.perf_counter())
        await asyncio.sleep(0 if subscriber.has_more() else POLL_SECONDS)

    while not stop.requested:
        await receive_estimates()
    # Keep serving for a moment, so that the estimator's last messages are in the last frame.
    end = time.perf_counter() + LAST_FRAME_SECONDS
    while time.perf_counter() < end:
        await receive_estimates()
    last_frame.set_result(next_frame(FrameRequest()))
    await asyncio.sleep(LAST_FRAME_SECONDS)
    server.stop()


def _open_browser(url: str) -> None:
    """Opens the page only if there is a screen, since `webbrowser` would otherwise start a text browser.

    It uses a thread, because some browsers block their caller.
    """
    if has_screen() or os.environ.get("BROWSER"):
        threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()
