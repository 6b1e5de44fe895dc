"""Tables with named columns: which column holds what, and how its cells are read."""
