"""The parts that the least-squares solvers share."""
