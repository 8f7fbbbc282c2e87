"""Finding the side effects that code makes directly, where nothing can take them back.

`clients` wraps the calls that send, and `mocks` does the same for what a test puts in their place.
`watch` decides whether such a call is a leak, and tells the listeners. `flask_requests` and
`children` say which request it belongs to, and `writes` whether it came before that request's
commit. `report` is the listener behind ``pytest --airlock-leaks``.

Importing any of this installs nothing. `finder` does, for as long as somebody is looking.
"""
