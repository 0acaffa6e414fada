"""The benchmark, which times lsketch against other libraries. See docs/guide/benchmark.md.

`program` runs the parts, and each other module holds one part or a few related ones. A part tunes
its peers (the other libraries' methods) to lsketch's accuracy, times all contenders in turns, and
returns a `Comparison` for each line of the table.
"""
