"""Checks, locks, threads, files and the extension: tools that know nothing of sketches."""
