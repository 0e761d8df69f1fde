"""A lag model's weights W: their filters, spectrum and determinants."""
