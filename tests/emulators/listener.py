"""An HTTP/1.1 server on a thread of its own, so that blocking SDKs and async tests can use it."""

import asyncio
import contextlib
import socket
import struct
import threading
from email.utils import formatdate

import h11

from .messages import Call, Headers


class Reset(Exception):
    """Drop the connection with a TCP reset."""


class CutShort(Exception):
    """Promise the whole of this reply, send half of it, and close."""

    def __init__(self, reply):
        self.reply = reply


class LastOnConnection(Exception):
    """Send this reply, and close without a word once the next request comes."""

    def __init__(self, reply):
        self.reply = reply


class Listener:
    def __init__(self, answer, on_error, tls):
        self._answer = answer
        self._on_error = on_error
        self._tls = tls
        self._scheme = "https" if tls else "http"
        self._connections = set()
        self._server = None
        self._placeholder = None
        self.port = 0

    @property
    def url(self):
        return f"{self._scheme}://127.0.0.1:{self.port}"

    def start(self):
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()
        # Bound but never listening: it keeps the port ours while connections are refused.
        self._placeholder = self._bind()
        self.port = self._placeholder.getsockname()[1]
        self.open()

    def stop(self):
        self.close()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()
        self._placeholder.close()

    def open(self):
        asyncio.run_coroutine_threadsafe(self._open(), self.loop).result()

    def close(self):
        asyncio.run_coroutine_threadsafe(self._close(), self.loop).result()

    def _bind(self):
        sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(("127.0.0.1", self.port))
        return sock

    async def _open(self):
        self._server = self._server or await asyncio.start_server(
            self._serve, sock=self._bind(), ssl=self._tls, backlog=2048
        )

    async def _close(self):
        if self._server:
            self._server.close()
            self._server = None
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for writer in self._connections:
            writer.transport.abort()
        self._connections.clear()
        await asyncio.sleep(0)

    async def _serve(self, reader, writer):
        self._connections.add(writer)
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        parser = h11.Connection(h11.SERVER, max_incomplete_event_size=1 << 20)
        try:
            while call := await self._read(parser, reader, writer):
                writer.write(_encode(parser, call, await self._answer(call)))
                await writer.drain()
                if parser.our_state is not h11.DONE:
                    break
                parser.start_next_cycle()
        except CutShort as cut:
            data = _encode(parser, call, cut.reply)
            writer.write(data[: -(len(cut.reply.body) // 2 + 1)])
        except LastOnConnection as last:
            writer.write(_encode(parser, call, last.reply))
            with contextlib.suppress(OSError, asyncio.CancelledError):
                await reader.read(1)
        except Reset:
            if not writer.is_closing():
                linger = struct.pack("ii", 1, 0)
                sock = writer.get_extra_info("socket")
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
            writer.transport.abort()
        except h11.RemoteProtocolError as error:
            if not reader.at_eof():
                self._on_error(f"malformed HTTP: {error}")
        except (OSError, asyncio.CancelledError):
            writer.transport.abort()
        except Exception as error:
            self._on_error(f"the emulator itself failed: {error!r}")
            raise
        finally:
            writer.close()

    async def _read(self, parser, reader, writer):
        chunks = []
        while True:
            event = parser.next_event()
            if event is h11.NEED_DATA:
                if parser.they_are_waiting_for_100_continue:
                    writer.write(
                        parser.send(h11.InformationalResponse(status_code=100, headers=[]))
                    )
                parser.receive_data(await reader.read(1 << 16))
            elif isinstance(event, h11.Request):
                head = event
            elif isinstance(event, h11.Data):
                chunks.append(event.data)
            elif isinstance(event, h11.EndOfMessage):
                pairs = head.headers.raw_items()
                headers = Headers((name.decode(), value.decode("latin-1")) for name, value in pairs)
                origin = f"{self._scheme}://{headers.get('host')}"
                method, target = head.method.decode(), head.target.decode()
                return Call(method, target, headers, b"".join(chunks), origin=origin)
            else:
                return None


def _encode(parser, call, reply):
    headers = {"Date": formatdate(usegmt=True), **reply.headers}
    bodiless = reply.status in (204, 304)
    if not bodiless:
        headers["Content-Length"] = str(len(reply.body))
    pairs = [(name, value.encode("latin-1")) for name, value in headers.items()]
    data = parser.send(h11.Response(status_code=reply.status, reason=reply.reason, headers=pairs))
    if not bodiless and call.method != "HEAD":
        data += parser.send(h11.Data(data=reply.body))
    return data + parser.send(h11.EndOfMessage())
