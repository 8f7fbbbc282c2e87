"""Intents, policies and scopes. Nothing here knows gevent, WSGI or any extra."""
