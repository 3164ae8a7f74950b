"""What every copula is made of: parameters, a structure that computes, and the class users see."""
