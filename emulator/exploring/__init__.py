"""Exploring: runs of the twin under drawn faults, until one fails and has been made as simple as it can be.

schedules.py    what an outage is, and how those of a run are drawn from the seed
shrinking.py    the simpler schedules that are tried in place of one that fails
trial.py        one run in memory, and what counts as failing in the same way
search.py       the order of all this, whoever makes the runs
processes.py    making runs on all cores, each in a process of its own
smallest.py     the files that a finding leaves
exploration.py  `emulator.explore`, and what it returns
repeating.py    the same search over a test's own function, for the pytest plugin
"""
