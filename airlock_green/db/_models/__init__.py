"""Which row was passed?"""
