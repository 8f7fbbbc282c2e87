"""A real SMTP server on a free loopback port, which can be told to misbehave."""

import asyncio
import email
import email.policy
import ssl
from typing import NamedTuple

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from .servers import HOST, free_port


class Received(NamedTuple):
    sender: str
    recipients: list[str]
    content: bytes
    options: list[str]

    @property
    def message(self):
        return email.message_from_bytes(self.content, policy=email.policy.default)


class MailServer:
    """With `login`, a user and a password, it insists on STARTTLS and then on that login."""

    def __init__(self, login=None, delay=0.0):
        self.port = free_port()
        self.login = login
        #: The seconds that it takes to answer a message.
        self.delay = delay
        #: The answer to each of these senders and recipients, in place of 250.
        self.refuse = {}
        #: The answers to the next messages, in place of 250.
        self.answers = []
        #: "hang up", "stall", or an answer in place of 221.
        self.on_quit = None
        #: Every message that came, and those that it accepted.
        self.offered, self.accepted = [], []
        self.busy = self.most_busy = 0
        self._controller = None

    def subjects(self):
        return [each.message["Subject"] for each in self.accepted]

    def start(self):
        options = {} if self.login is None else self._secure_options()
        self._controller = Controller(
            self,
            HOST,
            self.port,
            server_hostname="test",
            ready_timeout=60,
            data_size_limit=100_000_000,
            **options,
        )
        self._controller.start()

    def stop(self):
        if self._controller is not None:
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
        trustme.CA().issue_cert(HOST).configure_cert(context)
        return {
            "tls_context": context,
            "require_starttls": True,
            "auth_required": True,
            "authenticator": self._authenticate,
        }

    def _authenticate(self, server, session, envelope, mechanism, given):
        login = (given.login.decode(), given.password.decode())
        return AuthResult(success=login == self.login, handled=False)

    async def handle_MAIL(self, server, session, envelope, address, options):
        if address not in self.refuse:
            envelope.mail_from = address
            envelope.mail_options.extend(options)
        return self.refuse.get(address, "250 OK")

    async def handle_RCPT(self, server, session, envelope, address, options):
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
        finally:
            self.busy -= 1
        if self.answers:
            return self.answers.pop(0)
        self.accepted.append(mail)
        return "250 OK"

    async def handle_QUIT(self, server, session, envelope):
        if self.on_quit == "hang up":
            server.transport.abort()
        if self.on_quit == "stall":
            await asyncio.sleep(3600)
        return self.on_quit or "221 Bye"
