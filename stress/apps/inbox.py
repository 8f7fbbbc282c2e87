"""A mail server that misbehaves at random, and notes in the ledger each mail that it keeps."""

import os
import random
import signal
import time

from tests.support.ledger import record
from tests.support.mail_server import MailServer

#: The share of the steps of a dialogue that meet a fault.
FAULT_RATE = 0.02
FAULTS = 3 * ["hang up", "421 4.3.2 Closing", "451 4.3.0 Try again"] + ["stall"]
FAULTS_OF_THE_ACCOUNT = {"AUTH": "454 4.7.0 Too many logins", "RCPT": "550 5.4.5 Quota used up"}

rng = random.Random(os.environ["SEED"])


class Inbox(MailServer):
    def fault_at(self, step: str) -> str | None:
        if step == "message" or rng.random() >= FAULT_RATE:
            return None
        record("fault", step)
        return rng.choice([*FAULTS, FAULTS_OF_THE_ACCOUNT.get(step, "hang up")])

    async def handle_DATA(self, server, session, envelope) -> str:
        answer = await super().handle_DATA(server, session, envelope)
        message = self.accepted.pop().message
        silence = rng.choice(["hang up", "stall"]) if rng.random() < FAULT_RATE else None
        for recipient in envelope.rcpt_tos:
            mail = int(recipient.partition("@")[0].removeprefix("reader"))
            sender = session.host_name
            record("kept", mail, message["Message-ID"].strip(), sender, not silence, time.time())
        await server.misbehaves(silence)
        return answer


# It closes an idle connection sooner than a relay does, and allows fewer than two relays want.
idle_timeout = 2.5 * float(os.environ["STRETCH"])
inbox = Inbox(("shop", "s3cr3t"), port=int(os.environ["MAIL_PORT"]), idle_timeout=idle_timeout)
inbox.max_connections, inbox.max_recipients = 8, 2
inbox.start()
signal.pause()
