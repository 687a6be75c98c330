"""Making a density fast, by recording or compiling it."""
