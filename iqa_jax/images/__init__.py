"""Files, archives and objects in; sRGB pixels and views out."""
