"""A measurement update as a whitened linear regression, and the solvers for it.

Vectors are rows, so a Jacobian is stored transposed, with a row for each entry of the state, and
a Cholesky factor is upper triangular: cov = cholᵀ chol.
"""
