"""Runs a job as pw.x does: from its input and its outdir to its text and its prefix.save."""
