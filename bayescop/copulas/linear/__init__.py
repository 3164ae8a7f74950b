"""The copulas of sums of common and own terms (Krupskii and Genton, 2018)."""
