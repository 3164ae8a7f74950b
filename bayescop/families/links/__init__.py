"""What makes a family a link: rotation, parameters along an axis, and measures of dependence."""
