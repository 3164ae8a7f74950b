"""The Archimedean and elliptical families in more than two variables."""
