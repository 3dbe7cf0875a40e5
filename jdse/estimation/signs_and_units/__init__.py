"""Finding readings that were given with the wrong sign or unit, or with a shunt counted in."""
