"""Recorded tracks, from a file or from a pipe.

    bytes → unpack → formats/ (one file each; tables/ finds the columns of those that have columns)
    fixes → clock_jumps, order → grid → recording, for a file
                                      → stream, for a pipe

Three rules hold throughout. What is left out is counted under a reason. What is mended or chosen is told in a
note. What could be read in two ways is refused, with the `track.*` key that settles it.
"""
