"""Other systems' wire formats, each a framing of the gateway's two dispatch calls."""
