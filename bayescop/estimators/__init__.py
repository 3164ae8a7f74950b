"""The log-posterior as a function of a vector, its maximum, and its sampling variance."""
