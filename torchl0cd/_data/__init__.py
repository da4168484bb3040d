"""The one way in for data: checks, and the design objects that own every sum over rows."""
