"""The extreme-value limits of the linear factor copulas (Krupskii and Genton, 2018)."""
