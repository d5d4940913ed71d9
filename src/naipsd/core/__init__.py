"""What every layer needs: errors, limits, compilation, ragged arrays, hits and text files."""
