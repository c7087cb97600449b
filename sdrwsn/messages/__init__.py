"""Users' live messages: into a source, over frames, and out of the destination."""
