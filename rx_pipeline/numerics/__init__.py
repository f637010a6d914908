"""FFT, linear algebra and assignment for use inside kernels. Nothing here knows about radios."""
