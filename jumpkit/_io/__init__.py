"""Files, plots and conversions to other libraries' types."""
