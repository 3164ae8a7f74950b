"""The posterior predictive check of a model's joint tails."""
