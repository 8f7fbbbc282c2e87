import functools
import threading

from flask import current_app


def login_required(view):
    @functools.wraps(view)
    def wrapper(*args, **kwargs):
        return current_app.ensure_sync(view)(*args, **kwargs)

    return wrapper


def logged(function):
    def wrapper(text):
        return function(text)

    return wrapper


def in_a_thread(function):
    def wrapper(*args):
        thread = threading.Thread(target=function, args=args)
        thread.start()
        thread.join()

    return wrapper
