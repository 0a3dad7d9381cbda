"""Takes a Problem to its maxima: starts, races, moves, and the choice among them."""
