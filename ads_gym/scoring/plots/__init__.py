"""Pictures of results. Only these modules load Matplotlib."""
