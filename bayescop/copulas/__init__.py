"""The models, one to a file or folder."""
