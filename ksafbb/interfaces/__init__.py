"""Lets other programs call ksafbb in the place of the code that they were written for."""
