"""Why few frames arrived, or none. Start at `witness`, and then `causes`."""
