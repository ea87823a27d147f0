"""What every layer uses: errors, settings and files."""
