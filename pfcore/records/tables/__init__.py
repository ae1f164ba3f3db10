"""Observations from CSV and TSV files: the clean result, or a message with the line and the cause."""
