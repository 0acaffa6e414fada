"""Input checks and guarded linear algebra, shared by the rest of the library. Not public."""
