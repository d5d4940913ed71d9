"""What cables and amplifiers do to a PMT's signal: its whole response, and the spectrum of its noise."""
