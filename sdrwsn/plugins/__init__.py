"""Users' own parts: naming them, importing them, checking what they give, and shipping them."""
