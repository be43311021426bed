"""The page behind ``stochco explore``. `view` and `diagram` compute; the rest needs the ``explore`` extra."""
