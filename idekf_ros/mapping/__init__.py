"""Building an orthophoto and a surface model from posed frames, and describing a map. Use them through `idekf map`."""
