"""Has this session written?"""
