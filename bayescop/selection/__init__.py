"""Choose the family of each link."""
