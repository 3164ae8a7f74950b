"""Reading users' tables, and labelling and showing results."""
