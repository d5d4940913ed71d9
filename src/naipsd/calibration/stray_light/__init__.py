"""Light that is not scintillation: the crystal's afterglow and the PMTs' afterpulses."""
