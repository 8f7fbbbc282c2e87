"""Finding the side effects that code makes directly, where nothing can take them back.

`clients` wraps the calls that send, and `mocks` does the same for what a test puts in their place.
`watching` decides whether such a call is a leak, and tells the listeners. `report` is the listener
behind ``pytest --airlock-leaks``.

Importing any of this installs nothing. `finder` does, for as long as somebody is looking.
"""
