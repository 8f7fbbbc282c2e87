"""Marks for single cases of a test. CONTRIBUTING.md says what each marker means."""

import pytest


def thorough(*values, **options):
    """A case that `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.thorough, **options)


def one_everyday(values, everyday):
    """Of these cases, `make test` runs only one."""
    return [value if value == everyday else thorough(value) for value in values]
