"""Lays a job's progress and results out as pw.x prints them, in its units: rydberg, bohr, eV and kbar.

Other programs parse this text by its phrases and by the distances between its lines, so neither is free to change.
"""
