"""Threads, ranks and the memory plan."""
