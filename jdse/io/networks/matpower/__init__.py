"""MATPOWER cases, as MATLAB source and as saved matrices."""
