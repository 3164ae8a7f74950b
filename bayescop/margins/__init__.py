"""From data on their own scales to uniform scores."""
