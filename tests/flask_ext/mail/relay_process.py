"""A shop's relay in a process of its own, in which mails go side by side.

The arguments are "gevent", "threads" or "patched threads", the name of the shop's class, and its
options as JSON.
"""

import sys

if sys.argv[1] != "threads":
    from gevent import monkey

    monkey.patch_all()

import json
import signal
import time

from tests.flask_ext.mail import shop as shops

shop = getattr(shops, sys.argv[2])(**json.loads(sys.argv[3]))
signal.signal(signal.SIGTERM, lambda *_: setattr(shop, "is_stopped", True))
# A web process starts its relay at the first request, on threads unless that is on the main hub.
if sys.argv[1] == "patched threads":
    monkey.get_original("_thread", "start_new_thread")(shop.post, (lambda: None,))
else:
    shop.post(lambda: None)
while not hasattr(shop, "is_stopped"):
    time.sleep(0.02)
