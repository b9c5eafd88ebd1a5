"""Chance, by purpose."""

from enum import IntEnum


class Purpose(IntEnum):
    """Each use of chance has its own stream, so a resumed run needs no generator state."""

    START = 0
    SAMPLE = 1
    SEARCH = 2
    WORKING_SET = 3
    TREE = 4
    SPLIT = 5
    CENTER_INDEX = 6
    BREAKPOINTS = 7
    COMPONENTS = 8
    LANDMARKS = 9
    STREAM = 10
    RESCUE = 11
    CORESET = 12
    STALE_SAMPLE = 13
    BAND = 14
    CENSUS = 15
