"""`etvbf compare`: finds the way of sending that needs the fewest bytes for a given error.

evaluation.py   simulates a candidate, which is one way at one width
search.py       chooses which widths to try
advice.py       puts the result into sentences, which page.py lays out
study.py        chooses the ways of sending from ../ways.py, and runs all this
"""
