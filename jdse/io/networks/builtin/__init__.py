"""The IEEE test grids that come with jdse."""
