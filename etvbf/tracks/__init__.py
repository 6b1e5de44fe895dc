"""Recorded tracks: GPX, NMEA 0183 and CSV, from a file or from a pipe.

    bytes → lines → formats ┬ gpx
                            ├ nmea
                            └ csv_track (table, columns, positions, clocks, vehicles)
    fixes → order → grid → recording, for a file
                         → stream, for a pipe

Two rules hold throughout. What is left out is counted under a reason. What could be read in two ways is
refused, with the `track.*` key that settles it.
"""
