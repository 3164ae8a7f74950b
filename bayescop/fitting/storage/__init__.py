"""Saved fits: plain data in one netCDF file. `docs/saving.md` describes the format."""
