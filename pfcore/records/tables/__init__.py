"""Read observations from CSV and TSV files. A file that cannot be read gives its line and the cause."""
