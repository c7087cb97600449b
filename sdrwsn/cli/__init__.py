"""The sdrwsn command."""
