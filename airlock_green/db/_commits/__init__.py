"""Which commit does this effect wait for?"""
