"""From a folder of image files to square 8-bit pixels, kept in a cache on disk."""
