"""Data sets and folders of images, as uint8 pixels."""
