"""The plots, tables and page that `sdrwsn paper` writes."""
