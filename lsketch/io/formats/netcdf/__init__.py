"""NetCDF, read without the NetCDF C library.

That library crashes if two threads enter it at once, and no lock of ours can keep its other users
out: xarray opens files outside its own lock. So `classic.py` parses the three classic formats, and
`hdf5_based.py` reads NetCDF 4 through h5py, which is safe beside threads and forks. Both describe a
file by a `Header`, from which `reader.py` chooses and decodes variables.
"""
