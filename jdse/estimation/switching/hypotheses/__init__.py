"""Multiple-hypothesis testing: a filter for each explanation, compared by likelihood."""
