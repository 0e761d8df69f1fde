"""Whatever is read off survival curves, in joint draws: by row, or averaged over rows."""
