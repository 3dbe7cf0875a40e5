"""The filters that keep a whole covariance: the paper's five, and `adaptive-ckmmc`."""
