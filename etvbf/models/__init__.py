"""How the state moves, and what is measured of it."""
