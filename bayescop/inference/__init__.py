"""From any log-posterior to its peaks and its draws. Nothing here knows of copulas."""
