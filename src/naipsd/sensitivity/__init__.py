"""From a dark matter halo to the limit that a NaI search expects, with and without pulse shape."""
