"""Files to uint8 arrays. Nothing here knows of Lightning, and no file can run code."""
