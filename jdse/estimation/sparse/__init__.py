"""`sparse-ckmmc` and `wls` on a grid whose positions change."""
