"""Finding the side effects that code makes directly, where nothing can take them back.

Importing any of this installs nothing. `finder` does, for as long as somebody is looking.
"""
