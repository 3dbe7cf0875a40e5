"""A reader for each file format, and the result writers."""
