"""Counting a call of a test double as the call that the double replaced.

A *double* is whatever a test puts in the place of something real: a mock, a function, a class or
any other object. `patching` notices each substitution, `originals` says what the double and its
attributes stand for, `calls` lists the calls that send, and `doubles` reports those calls.

Nothing here may call a double, or get an attribute from a mock: the mock would record that.
"""
