"""A config for each experiment, named PROGRAM_VARIANT.

Each program has one main config, and the others change a few of its fields. The program's `--help`
explains every field. docs/guide/reproducing.md says where to get the data sets, and gives the
papers' full titles: Li et al., the framework paper, Desai et al. and the column paper.
"""
