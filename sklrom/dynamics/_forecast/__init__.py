"""A run outside its window: the candidates, the choice among them, and its error."""
