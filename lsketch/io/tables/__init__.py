"""Tables as people save them.

`delimited`, `workbook` and `parquet` give the `rows` of a file, made of `cells`. `layout` finds the
numbers in them, with the tests of `header` and `columns`, and `body` reads them.
"""
