"""A real SMTP server on a free loopback port, which can be told to misbehave."""

import asyncio
import email
import email.policy
import math
import ssl
import threading
from typing import NamedTuple

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, AuthResult

from .servers import HOST, free_port, wait_until

#: The steps of the dialogue at which a fault can come. "message" is the answer to the final dot.
STEPS = ("greeting", "EHLO", "STARTTLS", "AUTH", "MAIL", "RCPT", "DATA", "message")


class Received(NamedTuple):
    sender: str
    recipients: list[str]
    content: bytes
    options: list[str]

    @property
    def message(self):
        return email.message_from_bytes(self.content, policy=email.policy.default)


def _with_fault(step):
    async def command(self, argument):
        if not await self.misbehaves(self.event_handler.fault_at(step)):
            await getattr(SMTP, f"smtp_{step}")(self, argument)

    return command


class _Session(SMTP):
    """One connection."""

    smtp_EHLO, smtp_STARTTLS, smtp_AUTH, smtp_MAIL, smtp_RCPT, smtp_DATA = map(
        _with_fault, STEPS[1:-1]
    )
    has_greeted = False

    async def push(self, status):
        if not self.has_greeted:
            self.has_greeted = True
            if await self.misbehaves(self.event_handler.admit(self)):
                self.transport.close()
                return
        if status.startswith("221"):  # The client may connect again as soon as it has read this.
            self.event_handler.open.discard(self)
        await super().push(status)

    async def misbehaves(self, fault):
        if fault == "stall":
            await asyncio.sleep(3600)
        elif fault == "hang up":
            self.transport.abort()
            raise asyncio.CancelledError
        elif fault is not None:
            await self.push(fault)
            if fault.startswith("421"):
                self.transport.close()
        return fault is not None

    def connection_lost(self, error):
        self.event_handler.open.discard(self)
        super().connection_lost(error)


class _Controller(Controller):
    def factory(self):
        return _Session(self.handler, **self.SMTP_kwargs)


class MailServer:
    """With `login`, a user and a password, it insists on STARTTLS and then on that login."""

    def __init__(self, login=None, delay=0.0, port=None, idle_timeout=300):
        self.port = port or free_port()
        #: The seconds after which it hangs up on a client that says nothing.
        self.idle_timeout = idle_timeout
        self.login = login
        #: The seconds that it takes to answer a message.
        self.delay = delay
        #: It answers no message while this is cleared.
        self.gate = threading.Event()
        self.gate.set()
        #: The answer to each of these senders and recipients, in place of 250.
        self.refuse = {}
        #: The answers to the next messages, in place of 250.
        self.answers = []
        #: "hang up", "stall", or an answer in place of 221.
        self.on_quit = None
        #: For a step, what happens the next times: "hang up", "stall", an answer, or None.
        self.faults = {}
        self.max_logins = self.max_connections = self.max_recipients = math.inf
        #: How many clients have connected, tried to log in, and said goodbye.
        self.connections = self.logins = self.quits = 0
        #: The connections that are open, and the most that have been.
        self.open, self.most_open = set(), 0
        #: Every message that came, and those that it accepted.
        self.offered, self.accepted = [], []
        self.busy = self.most_busy = 0
        self._controller = None

    def subjects(self):
        return [each.message["Subject"] for each in self.accepted]

    def start(self):
        options = {} if self.login is None else self._secure_options()
        self._is_starting = True
        self._controller = _Controller(
            self,
            HOST,
            self.port,
            server_hostname="test",
            ready_timeout=60,
            timeout=self.idle_timeout,
            data_size_limit=100_000_000,
            **options,
        )
        self._controller.start()
        wait_until(lambda: not self._is_starting, "the controller's own connection")

    def fault_at(self, step):
        faults = self.faults.get(step)
        return faults.pop(0) if faults else None

    def admit(self, session):
        """Returns the fault that takes the place of the greeting."""
        if self._is_starting:
            self._is_starting = False
            return None
        self.connections += 1
        if len(self.open) >= self.max_connections:
            return "421 4.7.0 Too many connections"
        self.open.add(session)
        self.most_open = max(self.most_open, len(self.open))
        return self.fault_at("greeting")

    def hang_up_on_all(self, farewell=b""):
        def hang_up():
            for session in list(self.open):
                session.transport.write(farewell)
                session.transport.close()
            self.open.clear()

        self._controller.loop.call_soon_threadsafe(hang_up)
        wait_until(lambda: not self.open, "the end of all connections")

    def stop(self):
        if self._controller is not None:
            self.hang_up_on_all()
            self._controller.stop()
            self._controller = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exc_info):
        self.stop()

    def _secure_options(self):
        import trustme

        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.authority = trustme.CA()
        self.authority.issue_cert(HOST).configure_cert(context)
        return {
            "tls_context": context,
            "require_starttls": True,
            "auth_required": True,
            "auth_exclude_mechanism": ["LOGIN"],  # smtplib would try a wrong password with both.
            "authenticator": self._authenticate,
        }

    def _authenticate(self, server, session, envelope, mechanism, given):
        self.logins += 1
        if self.logins > self.max_logins:
            return AuthResult(success=False, handled=False, message="454 4.7.0 Too many logins")
        login = (given.login.decode(), given.password.decode())
        return AuthResult(success=login == self.login, handled=False)

    async def handle_MAIL(self, server, session, envelope, address, options):
        if address not in self.refuse:
            envelope.mail_from = address
            envelope.mail_options.extend(options)
        return self.refuse.get(address, "250 OK")

    async def handle_RCPT(self, server, session, envelope, address, options):
        if len(envelope.rcpt_tos) >= self.max_recipients:
            return "552 5.5.3 Too many recipients"
        if address not in self.refuse:
            envelope.rcpt_tos.append(address)
        return self.refuse.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):
        options = [each for each in envelope.mail_options if not each.startswith("SIZE=")]
        mail = Received(envelope.mail_from, sorted(envelope.rcpt_tos), envelope.content, options)
        self.offered.append(mail)
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        try:
            await asyncio.sleep(self.delay)
            while not self.gate.is_set():
                await asyncio.sleep(0.01)
        finally:
            self.busy -= 1
        fault = self.fault_at("message")
        if fault not in ("hang up", "stall", None):
            return fault
        await server.misbehaves(fault)
        if self.answers:
            return self.answers.pop(0)
        self.accepted.append(mail)
        return "250 OK"

    async def handle_QUIT(self, server, session, envelope):
        self.quits += 1
        if self.on_quit == "hang up":
            server.transport.abort()
        if self.on_quit == "stall":
            await asyncio.sleep(3600)
        return self.on_quit or "221 Bye"
