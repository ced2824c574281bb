"""From an option chain as it was downloaded to implied vols: layout, times, forwards, smiles."""
