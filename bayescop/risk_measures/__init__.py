"""Risk measures of a fit, with their uncertainty."""
