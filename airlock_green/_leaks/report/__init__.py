"""The report of ``pytest --airlock-leaks``.

`recording` gathers what each process finds, `sites` picks the lines to blame, `table` lays them
out, and `known` keeps the file of known leaks. `plugin` ties these to pytest.
"""
