"""A mail server that notes each receipt in the ledger before it accepts it."""

import email
import os
import signal

from aiosmtpd.controller import Controller

from tests.support.ledger import record
from tests.support.servers import HOST


class Inbox:
    async def handle_DATA(self, server: object, session: object, envelope) -> str:
        message = email.message_from_bytes(envelope.content)
        record(int(message["Subject"]), message["Message-ID"].strip())
        return "250 OK"


port = int(os.environ["MAIL_PORT"])
Controller(Inbox(), HOST, port, server_hostname="test", ready_timeout=60).start()
signal.pause()
