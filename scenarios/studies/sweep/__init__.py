"""`etvbf sweep`: simulates a grid of settings for one method or several, and compares the methods.

grid.py         what a sweep varies, and its points
matching.py     tunes each point's trigger to a send rate or a number of bytes, with root_finding.py
study.py        runs a sweep, and describes its result
study_file.py   reads the table [sweep] of a scenario file, and writes study.toml
redraw.py       draws a finished sweep again, for `etvbf report`
"""
