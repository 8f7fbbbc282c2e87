"""Code that breaks the library on purpose, to show that a check can fail."""

#: Makes all greenlets share one current scope.
SHARED_STORE = """
import contextvars

class Shared:
    def __init__(self, default):
        self.value = default
    def get(self):
        return self.value
    def set(self, value):
        self.value = value

real = contextvars.ContextVar
contextvars.ContextVar = lambda name, default: Shared(default)
import airlock_green
contextvars.ContextVar = real
"""
