"""What several models are built from: links, one factor, groups, loadings and first guesses."""
