"""TIFF, through tifffile: `stack` finds the pages, and `page` reads the matrices of one."""
