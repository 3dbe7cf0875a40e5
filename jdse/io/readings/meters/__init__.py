"""What each reading measures, where, and in which unit."""
