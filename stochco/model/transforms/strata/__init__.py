"""Indexed entries, such as ``infection[a in age]``, written out as one entry for each cell.

A zero in a matrix makes no parameter, term or reaction, and is never visited. So the work goes as the
number of entries that are not zero.
"""
