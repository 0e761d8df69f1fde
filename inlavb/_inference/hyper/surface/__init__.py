"""Integration over θ on a surface that is kriged from a few points. Start at `explore.py`."""
