"""Ways to choose each row's bucket."""
