"""Other estimators, each given the same work as jdse and set up to run at its best."""
